"""`cagw lab`: failure scenarios on real processes, and the simulation of the state machine."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from cagw.cli.console import show_progress
from cagw.cli.extras import require_extra
from cagw.cli.parser import Parser, within
from cagw.driver.builtin.execute import find_program
from cagw.errors import UserError
from cagw.lab.hosts.hosts import STANDARD, Hosts, Layout, Namespaces, SshHosts, read_ssh_hosts
from cagw.lab.scenarios.results import FORMATS
from cagw.lab.scenarios.runner import Result, run_once
from cagw.lab.scenarios.scenario import (
    BUILT_IN,
    Scenario,
    Step,
    built_in,
    parse_scenarios,
    read_step,
)
from cagw.lab.scenarios.timeline import as_svg
from cagw.lab.simulation import checker
from cagw.lab.steps.vocabulary import SENTENCES
from cagw.rmt.core import machine

_TOOLS = {"ip": "iproute2", "nft": "nftables", "unshare": "util-linux", "nsenter": "util-linux"}
_EPILOG = """\
examples:
  cagw lab                                the standard scenarios, once
  cagw lab --only "power loss" -n 20      those with that in their title, 20 times each
  cagw lab mine.steps --hosts site.toml   your own, on your own hosts
  cagw lab moves                          drains, restarts, and nodes lost during a move
  cagw lab crashes -n 20                  power cuts under load, and the same with keepalived
  cagw lab losses                         moves and takeovers that lose each packet in turn
  cagw lab faults --only "power cut, libca" --given "each fault comes 500 times"
  cagw lab --given "every host has a strict firewall"
  cagw lab costs                          what protection costs, in CPU and in delay
  cagw lab heartbeats                     how short a silence these hosts can bear
  cagw lab soak                           30 minutes of heartbeat loss, and 30 of churn
  cagw lab simulate                       the state machine under 100,000 schedules of faults
"""


def main(words: list[str]) -> None:
    if words[:1] == ["simulate"]:
        _simulate(words[1:])
        return
    arguments = make_parser().parse_args(words)
    if arguments.steps:
        forms = [sentence.form.replace("(?:", "(") for sentence in SENTENCES]
        print("host WORD is on NETWORK as ADDRESS", *forms, sep="\n")
        return
    scenarios = _chosen(arguments)
    if arguments.list:
        print("\n".join(scenario.title for scenario in scenarios))
        return
    make_hosts = _host_maker(arguments.hosts)
    if arguments.hosts and (odd := [it.title for it in scenarios if it.layout != STANDARD]):
        raise UserError(f"--hosts: {odd[0]!r} places hosts of its own; leave it out with --only")
    results: list[Result] = []
    try:
        for number, scenario in enumerate(scenarios, 1):
            results.append(Result(scenario.title, []))
            for turn in range(1, arguments.repeat + 1):
                label = f"[{number}/{len(scenarios)}] {scenario.title}"
                label += f", run {turn} of {arguments.repeat}"
                on_step, on_news = partial(_show_step, label), partial(show_progress, is_final=True)
                run = run_once(scenario, make_hosts, arguments.patience, on_step, on_news)
                verdict = f"skipped: {run.skipped}" if run.skipped else run.failure or "ok"
                show_progress(f"{label}: {verdict}", is_final=True)
                results[-1].runs.append(run)
    finally:  # what has finished is reported, even after Ctrl-C
        if finished := [result for result in results if result.runs]:
            _report(finished, arguments)
    sys.exit(any(result.failures for result in results))


def _report(results: list[Result], arguments: argparse.Namespace) -> None:
    print(FORMATS[arguments.format](results))
    if arguments.timeline:
        try:
            arguments.timeline.write_text(as_svg(results), encoding="utf-8")
        except OSError as error:
            raise UserError(
                f"--timeline: cannot write {error.filename}: {error.strerror}"
            ) from None


def make_parser() -> Parser:
    parser = Parser(
        prog="cagw lab",
        description="Inject faults into a pair with a real IOC and libca, and time its recovery.",
        epilog=_EPILOG,
    )
    add = parser.add_argument
    add("files", nargs="*", metavar="FILE", help="scenario files (default: the standard ones)")
    add("--only", default="", metavar="TEXT", help="only scenarios with this in their title")
    add("--given", action="append", default=[], metavar="STEP", help="begin each with this step")
    add("-n", "--repeat", type=within(int, 1, 10**7), default=1, metavar="N", help="runs of each")
    add("--hosts", type=Path, metavar="FILE", help="use these hosts, over SSH, not namespaces")
    add(
        "--format",
        choices=FORMATS,
        default="table",
        help="how to print the results (default: table)",
    )
    add("--timeline", type=Path, metavar="FILE.svg", help="draw the worst run of each scenario")
    add(
        "--patience",
        type=within(float, 1, 60),
        default=1.0,
        metavar="X",
        help="stretch all timeouts",
    )
    add("--list", action="store_true", help="list the scenarios, and run none")
    add("--steps", action="store_true", help="list the steps that a scenario may use")
    return parser


def _chosen(arguments: argparse.Namespace) -> list[Scenario]:
    scenarios = []
    for file in arguments.files or ["standard"]:
        if file in BUILT_IN:
            scenarios += built_in(file)
            continue
        try:
            scenarios += parse_scenarios(Path(file).read_bytes(), file)
        except OSError as error:
            remedy = f"give a file, or one of {', '.join(BUILT_IN)}"
            raise UserError(f"{file}: cannot read it: {error.strerror}; {remedy}") from None
    chosen = [each for each in scenarios if arguments.only.lower() in each.title.lower()]
    if not chosen:
        raise UserError(f"--only: no title has {arguments.only!r}; --list shows them")
    given = [read_step("--given", "Given", text) for text in arguments.given]
    return [replace(each, steps=given + each.steps) for each in chosen]


def _host_maker(hosts_file: Path | None) -> Callable[[Layout], Hosts]:
    if hosts_file:
        hosts = read_ssh_hosts(hosts_file)
        return lambda layout: SshHosts(hosts)
    require_extra("lab", "lab")
    for tool, package in _TOOLS.items():
        if not find_program(tool):
            raise UserError(f"lab: it needs the command {tool}; install {package}")
    return Namespaces


def _show_step(label: str, step: Step) -> None:
    show_progress(f"{label}: {step.keyword} {step.text}", is_final=False)


def _simulate(words: list[str]) -> None:
    parser = Parser(
        prog="cagw lab simulate",
        description="Check the state machine under seeded loss, delay, crashes and stalls.",
    )
    parser.add_argument("--schedules", type=within(int, 1, 10**7), default=100_000, metavar="N")
    parser.add_argument("--seed", type=int, default=0, help="the first schedule's seed")
    parser.add_argument("--bug", choices=checker.BUGS, help="plant this bug, to see it caught")
    arguments = parser.parse_args(words)
    total = arguments.schedules

    def on_progress(done: int) -> None:
        if done % 100 == 0:
            show_progress(f"{done} of {total} schedules", is_final=done % 10_000 == 0)

    seeds = range(arguments.seed, arguments.seed + total)
    decide = checker.BUGS.get(arguments.bug, machine.decide)
    violation = checker.check_schedules(seeds, decide, on_progress)
    show_progress("", is_final=False)
    if violation:
        raise UserError("seed {}: {}".format(*violation))
    print(f"{total} schedules: never two masters for longer than a lease, always one in the end")
