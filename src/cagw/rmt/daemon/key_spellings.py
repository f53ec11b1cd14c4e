"""What a key that is text becomes when somebody pastes it on the other host.

The key is every byte of its file. Taking white space off would change the key of a working pair,
whose nodes are upgraded one at a time. So these spellings serve only to name the mistake.
"""

import codecs

_ENDINGS = (b"", b"\n", b"\r\n", b"\r", b" \n", b"\n\n", b"\n\n\n", b"\r\n\r\n")


def other_spellings(key: bytes) -> list[bytes]:
    text = key.removeprefix(codecs.BOM_UTF8).strip()
    if not all(byte in b"\t\r\n" or 32 <= byte < 127 for byte in text):
        return []
    lines = text.splitlines()
    spellings = {
        mark + (b"\r\n" if b"\r\n" in ending else b"\n").join(lines) + ending
        for mark in (b"", codecs.BOM_UTF8)
        for ending in _ENDINGS
    }
    return sorted(spellings - {key})
