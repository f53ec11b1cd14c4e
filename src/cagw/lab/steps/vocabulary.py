"""The sentences that a scenario may use, and what each does."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

_PLACEHOLDERS = {
    "HOST": r"((?:the )?[\w-]+)",
    "WORD": r"([\w-]+)",
    "NUMBER": r"([0-9]{1,6}(?:\.[0-9]+)?)",
    "TIME": r"([0-9]{1,6}(?:\.[0-9]+)? ?m?s)",
    "TEXT": r"(.+)",
    "BLOCK": r"((?s:\n.+))",
}
_PLACEHOLDER = re.compile("|".join(_PLACEHOLDERS))

Action = TypeVar("Action", bound=Callable[..., str | None])


@dataclass(frozen=True, slots=True)
class Sentence:
    """A kind of step. `form` is the pattern as a person reads it, with words such as HOST in it."""

    form: str
    pattern: re.Pattern[str]
    action: Callable[..., str | None]


SENTENCES: list[Sentence] = []


def step(form: str) -> Callable[[Action], Action]:
    def register(action: Action) -> Action:
        pattern = _PLACEHOLDER.sub(lambda found: _PLACEHOLDERS[found[0]], form)
        SENTENCES.append(Sentence(form, re.compile(pattern), action))
        return action

    return register


def understand(text: str) -> Callable[[Any], str | None] | None:
    """The step that this text means, as a function of the world, or None if there is none."""
    for sentence in SENTENCES:
        if found := sentence.pattern.fullmatch(text):
            is_timed = "TIME" in sentence.form
            arguments = [_seconds(each) if is_timed else each for each in found.groups()]
            return partial(_perform, sentence, arguments)
    return None


def _perform(sentence: Sentence, arguments: list[object], world: object) -> str | None:
    return sentence.action(world, *arguments)


def _seconds(text: str | None) -> float | str | None:
    if text is None or not re.fullmatch(_PLACEHOLDERS["TIME"], text):
        return text
    return float(text.rstrip(" ms")) / (1000 if text.endswith("ms") else 1)
