"""The shape of an access file: items of the form `NAME(word, ...) { words or items }`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NoReturn

from cagw.policy.source import Finding, PolicyError, refuse_lookalikes

MAX_NESTING = 8

# The repeat in quotes is possessive, or `re` would keep over 100 bytes for each character.
_TOKEN = re.compile(
    r'(?P<skip>[ \t\n]+|#.*)|"(?P<quoted>(?:[^"\n\\]|\\.)*+)"'
    r"|(?P<bare>[a-zA-Z0-9_\-+:.\[\]<>;]+)|(?P<mark>[(){},])"
)
_KEYWORD = re.compile("UAG|HAG|ASG|RULE|CALC|INP[A-U]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+|[0-9]*\.[0-9]+(?:[eE][-+]?[0-9]+)?)")


@dataclass(frozen=True, slots=True)
class Word:
    kind: Literal["keyword", "number", "name", "mark", "end"]
    text: str
    line: int


@dataclass(frozen=True, slots=True)
class Item:
    name: Word
    arguments: list[Word]
    # Braces hold one or the other.
    words: list[Word]
    items: list["Item"]


def parse_items(text: str, file: str) -> list[Item]:
    return _Parser(list(_split(text, file)), file).file()


def _split(text: str, file: str) -> Iterator[Word]:
    position, line = 0, 1
    while position < len(text):
        found = _TOKEN.match(text, position)
        if found is None:
            raise PolicyError(Finding(file, line, _why_unreadable(text[position : position + 3])))
        if bare := found["bare"]:
            is_keyword, is_number = _KEYWORD.fullmatch(bare), _NUMBER.fullmatch(bare)
            yield Word("keyword" if is_keyword else "number" if is_number else "name", bare, line)
        elif found["mark"]:
            yield Word("mark", found["mark"], line)
        elif not found["skip"]:
            yield Word("name", found["quoted"], line)
        position, line = found.end(), line + found[0].count("\n")
    yield Word("end", "", line)


def _why_unreadable(text: str) -> str:
    try:
        refuse_lookalikes(text)
    except ValueError as error:
        return str(error)
    if text[0] == '"':
        return "a quote is not closed on its line"
    return f"{text[0]!a} is allowed only inside quotes"


class _Parser:
    """Recursive descent. The words end with one of the kind "end", which is never consumed."""

    def __init__(self, words: list[Word], file: str) -> None:
        self._words = words
        self._file = file
        self._index = 0

    def file(self) -> list[Item]:
        items = [self._item(0)]
        while self._words[self._index].kind != "end":
            items.append(self._item(0))
        return items

    def _item(self, depth: int) -> Item:
        if depth > MAX_NESTING:
            self._fail(f"nesting of at most {MAX_NESTING}")
        name = self._word("UAG, HAG or ASG" if depth == 0 else "a keyword or }")
        self._expect("(")
        item = Item(name, self._list(")"), [], [])
        if self._accept("{"):
            if self._is_at("(", ahead=1):
                while not self._accept("}"):
                    item.items.append(self._item(depth + 1))
            else:
                item.words.extend(self._list("}"))
        return item

    def _list(self, closer: str) -> list[Word]:
        words = [self._word("a name")]
        while self._accept(","):
            words.append(self._word("a name"))
        if not self._accept(closer):
            self._fail(f"a comma or {closer}")
        return words

    def _word(self, wanted: str) -> Word:
        word = self._words[self._index]
        if word.kind in ("mark", "end"):
            self._fail(wanted)
        self._index += 1
        return word

    def _is_at(self, mark: str, ahead: int = 0) -> bool:
        word = self._words[min(self._index + ahead, len(self._words) - 1)]
        return word.kind == "mark" and word.text == mark

    def _accept(self, mark: str) -> bool:
        found = self._is_at(mark)
        self._index += found
        return found

    def _expect(self, mark: str) -> None:
        if not self._accept(mark):
            self._fail(mark)

    def _fail(self, wanted: str) -> NoReturn:
        word = self._words[self._index]
        found = "the end of the file" if word.kind == "end" else ascii(word.text[:40])
        raise PolicyError(Finding(self._file, word.line, f"expected {wanted} and found {found}"))
