"""`cagw bench`: this gateway beside others, a direct connection and the pair."""

import argparse
import importlib.util
import itertools
import json
import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

from cagw.cli.common import Parser, show_progress, within
from cagw.errors import UserError
from cagw.lab.bench.rig import DIRECT, OURS, PAIR, Rig, build_client
from cagw.lab.bench.site import whole_site
from cagw.lab.bench.workloads import WORKLOADS, Size
from cagw.limits import raise_descriptor_limit

_BUILT_IN = {"cagw": OURS, "pair": PAIR, "direct": DIRECT}
_ALL = {**WORKLOADS, "site": whole_site}
_EPILOG = """\
examples:
  cagw bench                                      this gateway, the pair and a direct connection
  cagw bench cagw c++=/opt/gateway/gateway -n 5   beside another gateway, with the ratio
  cagw bench cagw pair --only site --size 10      300,000 PVs, 2,000 clients and 500 IOCs
"""

# By workload and figure, and then by subject.
Results = dict[str, dict[str, float]]


def main(words: list[str]) -> None:
    arguments = make_parser().parse_args(words)
    subjects = dict(arguments.subjects) or _BUILT_IN
    if importlib.util.find_spec("epicscorelibs") is None:
        raise UserError("bench: it needs a real IOC and libca; install cagw with its [lab] extra")
    raise_descriptor_limit()
    size = Size(arguments.size, arguments.seconds)
    runs = defaultdict[str, dict[str, list[float]]](dict)
    with tempfile.TemporaryDirectory() as scratch:
        client = build_client(Path(scratch))
        # The subjects take turns, so that a noisy minute falls on all of them.
        for name, turn, label in itertools.product(
            arguments.only, range(arguments.repeat), subjects
        ):
            show_progress(f"{name}, {label}, run {turn + 1} of {arguments.repeat}", is_final=False)
            with Rig(Path(tempfile.mkdtemp(dir=scratch)), client, subjects[label]) as rig:
                try:
                    figures = _ALL[name](rig, size)
                except UserError as error:
                    raise UserError(f"bench: {name}, {label}: {error}") from None
            for figure, value in figures.items():
                runs[f"{name}: {figure}"].setdefault(label, []).append(value)
    show_progress("", is_final=False)
    results = {
        figure: {label: statistics.median(values) for label, values in row.items()}
        for figure, row in runs.items()
    }
    print(json.dumps(results, indent=2) if arguments.json else _as_table(results, subjects))


def _as_table(results: Results, subjects: dict[str, str]) -> str:
    peers = [label for label in subjects if label not in _BUILT_IN and "cagw" in subjects]
    rows = [["", *subjects, *(f"cagw/{peer}" for peer in peers)]]
    for figure, row in results.items():
        ratios = [row["cagw"] / row[it] if row.get(it) and "cagw" in row else None for it in peers]
        values = [*map(row.get, subjects), *ratios]
        rows.append(
            [figure, *("-" if it is None else f"{it:.{3 + (it >= 999) * 2}g}" for it in values)]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join([title.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for title, *cells in rows
    )


def make_parser() -> Parser:
    parser = Parser(
        prog="cagw bench",
        description="Measure gateways between real IOCs and libca, on loopback.",
        epilog=_EPILOG,
    )
    add, factor = parser.add_argument, within(float, 0.001, 100)
    text = f"{', '.join(_BUILT_IN)}, or LABEL=COMMAND for a gateway that takes the classic flags"
    add("subjects", nargs="*", type=_subject, metavar="SUBJECT", help=text)
    text = f"some of {','.join(_ALL)} (default: all but site)"
    add("--only", type=_workloads, default=list(WORKLOADS), metavar="LIST", help=text)
    text = "runs of each, of which the median is shown"
    add("-n", "--repeat", type=within(int, 1, 1000), default=1, metavar="N", help=text)
    add("--size", type=factor, default=1.0, metavar="X", help="multiply the numbers of PVs")
    add("--seconds", type=factor, default=4.0, metavar="S", help="of each run (default: 4)")
    add("--json", action="store_true", help="print JSON, not a table")
    return parser


def _subject(text: str) -> tuple[str, str]:
    label, _, command = text.partition("=")
    if text in _BUILT_IN:
        return text, _BUILT_IN[text]
    if not (label and command.split()) or label in _BUILT_IN:
        raise argparse.ArgumentTypeError(f"{text!r} is no subject; write it as peer=/path/gateway")
    # It runs in a folder of its own.
    return label, str(Path(command).absolute()) if "/" in command.split()[0] else command


def _workloads(text: str) -> list[str]:
    if unknown := set(text.split(",")) - _ALL.keys():
        raise argparse.ArgumentTypeError(f"{min(unknown)!r} is none of {', '.join(_ALL)}")
    return text.split(",")
