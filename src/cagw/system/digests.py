"""A short mark of a text, by which two nodes find that their files differ."""

import zlib


def digest(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"
