"""The text of a policy file, and what can be wrong with it."""

import codecs
import re
from dataclasses import dataclass

from cagw.errors import UserError


@dataclass(frozen=True, slots=True, order=True)
class Finding:
    file: str
    line: int
    text: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.text}"


class PolicyError(UserError):
    def __init__(self, *findings: Finding) -> None:
        super().__init__("\n".join(map(str, findings)))
        self.findings = findings


def decode(data: bytes, file: str) -> str:
    """The file's lines, ended by LF, with one character for each byte.

    PV, user and host names are bytes on the wire, so they are compared as bytes here, and a
    comment may be in any code page.
    """
    encoding = _wide_encoding(data)
    try:
        data = data.decode(encoding).encode() if encoding else data
    except UnicodeError:
        raise PolicyError(Finding(file, 1, "it is damaged UTF-16; save it as UTF-8")) from None
    # Joining files leaves their marks at the start of lines.
    lines = [line.removeprefix(codecs.BOM_UTF8) for line in data.removesuffix(b"\x1a").splitlines()]
    for number, line in enumerate(lines, 1):
        if b"\0" in line:
            raise PolicyError(Finding(file, number, "it is not text; save it as UTF-8"))
    return b"\n".join(lines).decode("latin-1")


def refuse_lookalikes(text: str) -> None:
    """Raises ValueError for what a word processor or a terminal leaves in a line unseen."""
    if "\x1b" in text:
        raise ValueError("the line holds a terminal's colour code; remove it")
    if found := _LOOKALIKE.search(text):
        character = found[0].encode("latin-1").decode() if len(found[0]) > 1 else found[0]
        raise ValueError(
            f"U+{ord(character):04X} only looks like a space, a dash or a quote; retype it"
        )


_LOOKALIKE = re.compile(
    "\xc2[\xa0\xad]|\xe2\x80[\x80-\x9f\xaf]|\xef\xbb\xbf|\xe3\x80\x80|(?<![\x80-\xff])\xa0"
)


def _wide_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(data) >= 2 and data[:2].count(0) == 1:
        return "utf-16-le" if data[0] else "utf-16-be"
    return None
