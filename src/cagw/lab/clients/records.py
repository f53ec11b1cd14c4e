"""The records that the loads use, and the images that go through them.

`lwip_load.c` and `JavaLoad.java` repeat these names and numbers.
"""

from functools import cache

WRITERS = 4
IMAGE_BYTES = 2 * 2**20
CAMERA, FRAME_BYTES, FRAME_SECONDS = "load:camera", 10**6, 0.2
SCAN_SECONDS = 0.5
# A record that takes numbered writes in its field A keeps these counts in these fields: the last
# number, the writes that came too late, the jumps in the numbers, and the numbers jumped over.
COUNTS = {"arrived": "B", "repeated": "C", "skipped": "D", "lost": "E"}
_ACCOUNTING = 'field(CALC, "C:=C+(A<=B);D:=D+(A>B+1);E:=E+MAX(A-B-1,0);B:=A;A")'
_SHIFTS = 251


def database(count: int, period: float) -> str:
    def record(kind: str, name: str, *fields: str) -> str:
        return f'record({kind}, "{name}") {{ {" ".join(fields)} }}'

    def waveform(name: str, size: int) -> str:
        return record("waveform", name, 'field(FTVL, "UCHAR")', f'field(NELM, "{size}")')

    scan = f"{period:g} second".lstrip("0")
    counting = f'field(SCAN, "{scan}")', 'field(CALC, "VAL+1")'
    lines = [record("calc", f"load:{number}", *counting) for number in range(count)]
    for number in range(WRITERS):
        lines += [
            record("calc", f"load:puts{number}", _ACCOUNTING),
            record("calcout", f"load:scan{number}", _ACCOUNTING, f'field(ODLY, "{SCAN_SECONDS}")'),
            record("calcout", f"load:slow{number}", 'field(CALC, "A")', 'field(ODLY, "0.3")'),
            waveform(f"load:image{number}", IMAGE_BYTES),
        ]
    return "\n".join([*lines, waveform(CAMERA, FRAME_BYTES)])


def picture(number: int, size: int) -> bytes:
    """An image follows from its number, with which it begins, so each byte can be checked."""
    return number.to_bytes(8) + _noise(size)[number % _SHIFTS :][: size - 8]


@cache
def _noise(size: int) -> bytes:
    """The formula is one that C and Java can repeat in a line."""
    return bytes([place * place * 2654435761 >> 24 & 255 for place in range(size + _SHIFTS)])
