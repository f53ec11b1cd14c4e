"""Scenario files: a title, variants, hosts, and steps that begin with Given, When, Then or And."""

import difflib
import itertools
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib import resources

from cagw.errors import UserError
from cagw.lab.hosts.hosts import STANDARD, Layout

# These fill the vocabulary.
from cagw.lab.steps import actions, campaign, churn, firewalls, jobs, keepalived, losses, measures  # noqa: F401
from cagw.lab.steps.vocabulary import SENTENCES, understand
from cagw.lab.steps.world import World
from cagw.policy.source import decode
from cagw.system.host_names import is_numeric

MAX_VARIANTS = 100
BUILT_IN = (
    "standard",
    "moves",
    "crashes",
    "cables",
    "losses",
    "faults",
    "costs",
    "heartbeats",
    "soak",
)

_HOST = re.compile(r"host ([\w-]+) is on (.+)")
_LINK = re.compile(r"([a-z][a-z0-9]{0,11}) as (\S+)")
_PAUSE = re.compile(r"(up to )?[\d.]+ ?m?s pass(es)?")
_VARIANTS = re.compile(r"For (\w+) in (.+)")
_RANGE = re.compile(r"([0-9]{1,3}) to ([0-9]{1,3})")


@dataclass(frozen=True, slots=True)
class Step:
    """One line of a scenario. Its keyword is never "And", and `perform` returns the host it hit."""

    place: str
    keyword: str
    text: str
    perform: Callable[[World], str | None]

    @property
    def is_pause(self) -> bool:
        return bool(_PAUSE.fullmatch(self.text))


@dataclass(frozen=True, slots=True)
class Scenario:
    title: str
    layout: Layout
    steps: list[Step]


@dataclass(slots=True)
class _Draft:
    """A scenario as it is written, before its variables are filled in."""

    place: str
    title: str
    variables: dict[str, list[str]] = field(default_factory=dict)
    # The place, the keyword and the text of each step.
    lines: list[list[str]] = field(default_factory=list)


def built_in(name: str = "standard") -> list[Scenario]:
    data = resources.files("cagw.lab").joinpath(f"scenarios/{name}.steps").read_bytes()
    return parse_scenarios(data, f"{name}.steps")


def parse_scenarios(data: bytes, file: str) -> list[Scenario]:
    text = decode(data, file).encode("latin-1").decode(errors="replace")
    scenarios = [each for draft in _drafts(text, file) for each in _expand(draft)]
    if not scenarios:
        raise UserError(f"{file}: it has no scenario; begin one with a line 'Scenario: TITLE'")
    return scenarios


def read_step(place: str, keyword: str, text: str) -> Step:
    if perform := understand(text):
        return Step(place, keyword, text.partition("\n")[0], perform)
    forms = [sentence.form for sentence in SENTENCES]
    closest = difflib.get_close_matches(text, forms, n=1, cutoff=0)[0]
    raise UserError(f"{place}: no step reads {text[:80]!a}; the closest is {closest!a}")


def _drafts(text: str, file: str) -> list[_Draft]:
    drafts: list[_Draft] = []
    for number, raw in enumerate(text.split("\n"), 1):
        place, line = f"{file}:{number}", " ".join(raw.split())
        keyword, _, rest = line.partition(" ")
        if not line or line.startswith("#"):
            continue
        if keyword == "Scenario:":
            drafts.append(_Draft(place, rest))
        elif not drafts:
            raise UserError(f"{place}: begin with a line 'Scenario: TITLE'")
        elif found := _VARIANTS.fullmatch(line):
            drafts[-1].variables[found[1]] = _values(found[2])
        elif keyword in ("Given", "When", "Then"):
            drafts[-1].lines.append([place, keyword, rest])
        elif keyword == "And" and drafts[-1].lines:
            drafts[-1].lines.append([place, drafts[-1].lines[-1][1], rest])
        elif keyword == "|" and drafts[-1].lines:
            drafts[-1].lines[-1][2] += "\n" + textwrap.dedent(raw.partition("|")[2]) + "\n"
        else:
            raise UserError(
                f"{place}: a step begins with Given, When, Then or And, not {keyword!a}"
            )
    return drafts


def _values(text: str) -> list[str]:
    if ends := _RANGE.fullmatch(text):
        first, last = sorted(map(int, ends.groups()))
        return [str(number) for number in range(first, last + 1)]
    return [each.strip() for each in text.split(",")]


def _expand(draft: _Draft) -> Iterator[Scenario]:
    variants = list(
        itertools.islice(itertools.product(*draft.variables.values()), MAX_VARIANTS + 1)
    )
    if len(variants) > MAX_VARIANTS:
        raise UserError(f"{draft.place}: it has over {MAX_VARIANTS} variants; split it")
    for values in variants:
        chosen = dict(zip(draft.variables, values, strict=True))
        layout, steps = dict(STANDARD), []
        for place, keyword, line in draft.lines:
            text = _filled(line, chosen)
            if host := _HOST.fullmatch(text):
                layout[host[1]] = _addresses(place, host[2])
            else:
                steps.append(read_step(place, keyword, text))
        if not any(step.keyword == "Then" and not step.is_pause for step in steps):
            raise UserError(f"{draft.place}: it expects nothing; add a step that begins with Then")
        yield Scenario(_filled(draft.title, chosen), layout, steps)


def _filled(text: str, chosen: dict[str, str]) -> str:
    return re.sub(r"\{(\w+)\}", lambda found: chosen.get(found[1], found[0]), text)


def _addresses(place: str, text: str) -> dict[str, str]:
    links = [_LINK.fullmatch(each.strip()) for each in text.split(",")]
    if not all(link and is_numeric(link[2]) for link in links):
        raise UserError(
            f"{place}: write it as 'host NAME is on public as 198.18.1.60, plant as ...'"
        )
    return {link[1]: link[2] for link in links if link}
