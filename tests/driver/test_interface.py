"""Drivers of other packages, found by entry point."""

import itertools
import signal
import tomllib
from pathlib import Path

import pytest

from rig.pair import Pair
from rig.processes import wait_until
from rig.wording import can_say

ROOT = Path(__file__).parents[2]
NOTING = '[drivers.x]\nuse = "noting"\nstatus_interval = 0.05\ntimeout = 2'


def pair_with(site, tables):
    """As if two packages were installed: the tests' own, and the example."""
    example = tomllib.loads((ROOT / "examples/driver/pyproject.toml").read_text())
    offered = example["project"]["entry-points"]["cagw.drivers"] | {"noting": "rig.plugin:Noting"}
    info = site.folder / "packages/offers-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Name: offers\nVersion: 1\n")
    lines = ["[cagw.drivers]", *map(" = ".join, offered.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    pair = Pair(site, f"127.0.0.1:{site.port()}", tables=tables)
    pair.variables["PYTHONPATH"] = f"{info.parent}:{ROOT}/tests:{ROOT}/examples/driver"
    return pair


def calls(site, node, without=("status", "test_io", "get_update")):
    path = site.folder / f"{node}.calls"
    lines = path.read_text().splitlines() if path.exists() else []
    return [line for line, _ in itertools.groupby(each for each in lines if each not in without)]


def test_a_driver_gets_the_calls_of_its_role_in_order(site):
    pair = pair_with(site, NOTING).start().settled()
    wait_until(lambda: {"status", "test_io", "get_update"} <= set(calls(site, "b", without=())))
    wait_until(lambda: calls(site, "b")[-2:] == ["partner_changed True", "start_update"])
    wait_until(lambda: "start" in calls(site, "a"))
    before = calls(site, "b")
    assert pair.rmtctl("a", "failover").returncode == 0
    wait_until(lambda: calls(site, "a")[-2:] == ["stop", "start_update"])
    wait_until(lambda: "start" in calls(site, "b"))
    assert pair.processes["b", "rmt-driver"].terminate() == 0
    assert before[0] == "stop"
    assert calls(site, "b") == [*before, "stop_update", "start", "stop", "shutdown"]


@pytest.mark.parametrize(
    ("order", "fault"),
    [
        ("fault", "drivers.x: fault"),
        ("bug", "drivers.x: method raised KeyError('bug')"),
        ("hang", "drivers.x: status has not returned in 2 s"),
        ("spin", "rmt-driver: it has not answered"),
    ],
)
def test_a_failing_or_hung_driver_costs_the_role_and_delays_no_heartbeat(site, order, fault):
    pair = pair_with(site, NOTING).start().settled()
    wait_until(lambda: "start" in calls(site, "a"))
    (site.folder / "a.status").write_text(order)
    pair.await_state("b", "MASTER", "SLAVE_IO_FAIL")
    pair.processes["a", "rmtd"].wait_for(f"MASTER_IO_FAIL: a driver is failing ({fault}")
    assert pair.processes["b", "rmtd"].lines_with(can_say("no heartbeat")) == []
    if order != "spin":
        (site.folder / "a.status").unlink()
        pair.settled("b", "a")


def test_a_driver_that_hangs_is_not_entered_again(site):
    pair = pair_with(site, NOTING).start().settled()
    (site.folder / "b.get_update").write_text("hang")
    pair.await_alarm("b", "an earlier call has not returned")
    assert calls(site, "b", without=())[-1] == "get_update"
    assert pair.status("b").state == "SLAVE_IO_FAIL"


def test_neither_a_hang_up_nor_an_alarm_makes_the_node_unfit(site):
    pair = pair_with(site, NOTING).start().settled()
    pair.processes["a", "rmt-driver"].signal(signal.SIGHUP)
    (site.folder / "a.status").write_text("alarm")
    assert pair.await_alarm("a", "drivers.x: alarm").state == "MASTER"


def test_the_example_driver_works(site):
    pair = pair_with(site, '[drivers.flag]\nuse = "role-file"\noptions = { path = "flag" }').start()
    flag = site.folder / "flag"
    pair.settled().rmtctl("a", "failover")
    wait_until(lambda: flag.exists() and flag.read_text() == "b")


@pytest.mark.parametrize(
    ("use", "message"),
    [("gone", "choose from: noting, role-file"), ("role-file", "give the option path")],
)
def test_a_driver_that_cannot_be_made_is_reported_by_key(site, use, message):
    pair = pair_with(site, f'[drivers.x]\nuse = "{use}"')
    done = site.run("rmt-driver", "--config", pair.path, "--node", "a", variables=pair.variables)
    assert (done.returncode, "pair.toml: drivers.x" in done.stderr, message in done.stderr) == (
        1,
        True,
        True,
    )
