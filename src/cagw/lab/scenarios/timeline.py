"""A picture, in SVG, of the worst run of each scenario."""

import itertools
from collections.abc import Iterator, Sequence
from html import escape

from cagw.lab.scenarios.runner import Result
from cagw.lab.steps.record import Record
from cagw.lab.steps.world import NODES

_WIDTH, _LEFT, _PLOT, _LANE = 900, 90, 780, 18
_MARK_ROWS, _MARK_ROW = 4, 12
_TOP = 26 + _MARK_ROWS * _MARK_ROW
_PANEL = _TOP + 4 * _LANE + 33
_BEFORE = 0.5
# Longer than this without a reply or an update is drawn as a hole.
_HOLE = 0.06
_GOOD, _BAD, _GONE = "#2b8a3e", "#c92a2a", "#adb5bd"
_COLOURS = {
    "MASTER": _GOOD,
    "SLAVE": "#1971c2",
    "CMD_TO_FAIL": "#e67700",
    "MASTER_IO_FAIL": "#e67700",
    "SLAVE_IO_FAIL": "#9c36b5",
}

# A start, an end, a colour and a label.
Span = tuple[float, float, str, str]


def as_svg(results: Sequence[Result]) -> str:
    height = _PANEL * len(results)
    panels = "".join(
        f'<g transform="translate(0,{_PANEL * index})">{"".join(_panel(result))}</g>\n'
        for index, result in enumerate(results)
    )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}" '
        f'font-family="sans-serif" font-size="11">\n'
        f'<rect width="{_WIDTH}" height="{height}" fill="white"/>\n{panels}</svg>\n'
    )


def _panel(result: Result) -> Iterator[str]:
    record = result.worst.record
    fault = record.fault_at or record.ended_at
    first_reply = record.replies[0].at if record.replies else fault
    start = min(max(fault - _BEFORE, first_reply), fault - _HOLE)
    end = max(record.ended_at, fault + _HOLE)

    def x(moment: float) -> float:
        return round(_LEFT + _PLOT * (min(max(moment, start), end) - start) / (end - start), 1)

    title = escape(result.title) + (" (FAILED)" if result.failures else "")
    yield f'<text x="8" y="18" font-size="13" font-weight="bold">{title}</text>'
    lanes = {f"node {node}": _states(record, node, end) for node in NODES}
    lanes |= {"searches": _searches(record, start, end), "data": _data(record, start, end)}
    for row, (name, spans) in enumerate(lanes.items()):
        y = _TOP + row * _LANE
        yield f'<text x="8" y="{y + 12}">{name}</text>'
        for begin, finish, colour, label in spans:
            left, width = x(begin), x(finish) - x(begin)
            if finish > start:
                box = f'x="{left}" y="{y}" width="{max(width, 1):.1f}" height="{_LANE - 2}"'
                yield f'<rect {box} fill="{colour}"><title>{label}</title></rect>'
            if width > 7.5 * len(label):
                yield f'<text x="{left + 4}" y="{y + 12}" fill="white">{label}</text>'
    bottom = _TOP + 4 * _LANE
    for index, (moment, text) in enumerate(record.marks):
        y, is_late = 33 + _MARK_ROW * (index % _MARK_ROWS), x(moment) > _WIDTH * 0.7
        yield f'<path d="M{x(moment)} {y - 9}V{bottom}" stroke="black"/>'
        place = f'x="{x(moment) + (-3 if is_late else 3)}" y="{y}"'
        yield f'<text {place} text-anchor="{"end" if is_late else "start"}">{escape(text)}</text>'
    tick = next(each for each in (0.1, 0.5, 1, 2, 10, 60, 600, 1e6) if (end - start) / each <= 16)
    for moment in (number * tick for number in range(int((end - fault) / tick) + 1)):
        place = f'x="{x(fault + moment)}" y="{bottom + 12}"'
        yield f'<text {place} text-anchor="middle">{moment:g} s</text>'


def _states(record: Record, node: str, end: float) -> list[Span]:
    changes = [*sorted(record.states[node]), (end, "")]
    return [
        (begin, finish, _COLOURS.get(state, _GONE), state)
        for (begin, state), (finish, _) in itertools.pairwise(changes)
    ]


def _searches(record: Record, start: float, end: float) -> list[Span]:
    times = [start, *(reply.at for reply in record.replies if reply.at > start), end]
    return _holes(list(itertools.pairwise(times)), start, end, "answered", "none")


def _data(record: Record, start: float, end: float) -> list[Span]:
    return _holes(record.gaps(start), start, end, "flowing", "some PVs silent")


def _holes(
    gaps: list[tuple[float, float]], start: float, end: float, good: str, bad: str
) -> list[Span]:
    spans: list[Span] = []
    for begin, finish in sorted(gap for gap in gaps if gap[1] - gap[0] > _HOLE):
        if spans and begin <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(finish, spans[-1][1]), _BAD, bad
        else:
            spans += [
                (spans[-1][1] if spans else start, begin, _GOOD, good),
                (begin, finish, _BAD, bad),
            ]
    return [*spans, (spans[-1][1] if spans else start, end, _GOOD, good)]
