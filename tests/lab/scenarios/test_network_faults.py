"""The lab's firewalls and single losses."""

import sys
from dataclasses import replace

import pytest

from cagw.lab.scenarios.scenario import built_in, parse_scenarios, read_step
from rig.lab import run_scenario

KINDS = ("firewall", "rp_filter")
# It exits with 0 only if its SYN is dropped.
KNOCK = (
    f'{sys.executable} -c "import socket; s = socket.socket(); s.settimeout(0.5); '
    "assert s.connect_ex(('198.18.1.12', 22)) == 11\""
)


def test_a_takeover_with_libca_outlasts_a_loss_among_strict_hosts(namespaces):
    title = "a takeover loses packet 1 of ARP from b to client"
    (scenario,) = [each for each in built_in("losses") if each.title == title]
    given = [read_step("", "Given", f"every host has a strict {it}") for it in KINDS]
    scenario = replace(scenario, steps=given + scenario.steps)
    run = run_scenario(scenario)
    assert run.failure is None, "\n".join(run.record.last_lines)


@pytest.mark.parametrize(
    ("steps", "failure"),
    [
        (f"Given every host has a strict firewall\nThen a runs: {KNOCK}", None),
        (
            "Given every host has a strict rp_filter\n"
            "Then b runs: grep -x 1 /proc/sys/net/ipv4/conf/public/rp_filter",
            None,
        ),
        (
            "Given the switch is to lose packet 1 of heartbeats from a to b\n"
            "Then the switch has lost that packet within 10 ms",
            "f:3: the switch has lost that packet within 10 ms: no such packet has passed",
        ),
    ],
)
def test_a_step_does_what_it_says(namespaces, steps, failure):
    (scenario,) = parse_scenarios(f"Scenario: s\n{steps}".encode(), "f")
    assert run_scenario(scenario, patience=1).failure == failure


def test_a_range_gives_a_scenario_for_each_number():
    text = b"Scenario: {n}\nFor n in 9 to 11\nThen a runs: true"
    assert [each.title for each in parse_scenarios(text, "f")] == ["9", "10", "11"]
    assert len({each.title for each in built_in("losses")}) == len(built_in("losses"))


def test_a_given_step_comes_first_and_one_that_does_not_exist_is_refused(site, namespaces):
    path = site.write("own.steps", "Scenario: s\nThen a runs: test -e given")
    assert site.run("cagw", "lab", path.name, "--given", "a runs: touch given").returncode == 0
    done = site.run("cagw", "lab", path.name, "--given", "every host has a firewall")
    assert (done.returncode, "--given: no step reads" in done.stderr) == (1, True)
