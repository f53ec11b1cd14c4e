"""Fits a line of the put log to a log server, which would split a long one into two entries."""

import re

# iocLogServer's buffer has 1,024 bytes, and must hold the newline too.
MAX_SERVER_LINE = 1023
_CHARACTER = re.compile(r"\\x..|\\.|.")
_ELEMENT = re.compile(r'(?:"(?:\\.|[^"\\])*"|[^,"]+),')


def server_line(when: str, host: str, user: str, name: str, new: str, old: str) -> str:
    """In caPutLog's layout. The fields are ASCII, with escapes.

    The longest are cut to one length, so that none can crowd another out.
    """
    room = MAX_SERVER_LINE - len(f"{when}    new= old=")
    lengths = sorted(map(len, (host, user, name, new, old)), reverse=True)
    while len(lengths) > 1 and lengths[-1] * len(lengths) <= room:
        room -= lengths.pop()
    most = room // len(lengths)
    host, user, name = (_cut(it, most, _CHARACTER, "", "...") for it in (host, user, name))
    return f"{when} {host} {user} {name} new={_cut_value(new, most)} old={_cut_value(old, most)}"


def _cut_value(text: str, most: int) -> str:
    """It stays well formed: a string is closed, and an array loses whole elements."""
    if text.startswith("["):
        return _cut(text, most, _ELEMENT, "[", "...]")
    return _cut(text, most, _CHARACTER, '"', '"...')


def _cut(text: str, most: int, unit: re.Pattern[str], opening: str, ending: str) -> str:
    if len(text) <= most:
        return text
    end = len(opening)
    while (found := unit.match(text, end)) and found.end() + len(ending) <= most:
        end = found.end()
    return text[:end] + ending
