"""`cagw bench`: this gateway beside others, a direct connection and the pair."""

import argparse
import json
import shlex
from functools import partial
from pathlib import Path

from cagw.cli.console import show_progress
from cagw.cli.extras import require_extra
from cagw.cli.parser import Parser, within
from cagw.lab.bench.results import (
    ALL_WORKLOADS,
    BUILT_IN,
    USUAL_SUBJECTS,
    USUAL_WORKLOADS,
    as_table,
    measure,
)
from cagw.lab.bench.workloads import Size
from cagw.system.resources import raise_descriptor_limit

_EPILOG = """\
examples:
  cagw bench                                      this gateway, the pair and a direct connection
  cagw bench cagw c++=/opt/gateway/gateway -n 5   beside another gateway, with the ratio
  cagw bench protected unprotected -n 5           what the protection of circuits costs; needs root
  cagw bench cagw pair --only site --size 10      300,000 PVs, 2,000 clients and 500 IOCs
"""


def main(words: list[str]) -> None:
    arguments = make_parser().parse_args(words)
    subjects = dict(arguments.subjects) or USUAL_SUBJECTS
    require_extra("bench", "lab")
    raise_descriptor_limit()
    size = Size(arguments.size, arguments.seconds)
    on_run = partial(show_progress, is_final=False)
    results = measure(subjects, arguments.only, size, arguments.repeat, arguments.balance, on_run)
    on_run("")
    print(json.dumps(results, indent=2) if arguments.json else as_table(results, subjects))


def make_parser() -> Parser:
    parser = Parser(
        prog="cagw bench",
        description="Measure gateways between real IOCs and libca.",
        epilog=_EPILOG,
    )
    add, factor = parser.add_argument, within(float, 0.001, 100)
    text = f"{', '.join(BUILT_IN)}, or LABEL=COMMAND for a gateway that takes the classic flags"
    add("subjects", nargs="*", type=_subject, metavar="SUBJECT", help=text)
    text = f"some of {','.join(ALL_WORKLOADS)} (default: all but site)"
    add("--only", type=_workloads, default=list(USUAL_WORKLOADS), metavar="LIST", help=text)
    text = "runs of each, of which the median is shown"
    add("-n", "--repeat", type=within(int, 1, 1000), default=1, metavar="N", help=text)
    add("--size", type=factor, default=1.0, metavar="X", help="multiply the numbers of PVs")
    add(
        "--seconds",
        type=factor,
        default=4.0,
        metavar="S",
        help="the length of each run (default: 4)",
    )
    text = "how the pair shares its load (default: alternate)"
    add("--balance", choices=("alternate", "client", "pv"), default="alternate", help=text)
    add("--json", action="store_true", help="print JSON, not a table")
    return parser


def _subject(text: str) -> tuple[str, str]:
    label, _, command = text.partition("=")
    if text in BUILT_IN:
        return text, BUILT_IN[text]
    if not (label and command.split()) or label in BUILT_IN:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a subject; write it as peer=/path/gateway"
        )
    # It runs in a folder of its own.
    program, *rest = shlex.split(command)
    return label, shlex.join([str(Path(program).absolute()) if "/" in program else program, *rest])


def _workloads(text: str) -> list[str]:
    if unknown := set(text.split(",")) - ALL_WORKLOADS.keys():
        raise argparse.ArgumentTypeError(
            f"{min(unknown)!r} is not one of {', '.join(ALL_WORKLOADS)}"
        )
    return text.split(",")
