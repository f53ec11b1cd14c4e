"""The lab's scans, feedback loops and cameras, and the campaigns that take them through faults."""

import json
import os
import re
import sys

import pytest

from cagw.lab.scenarios.results import as_json, as_table, as_tap
from cagw.lab.scenarios.runner import Result
from cagw.lab.scenarios.scenario import built_in, parse_scenarios
from cagw.lab.steps.jobs import JAR_VARIABLE
from rig.lab import run_scenario

PAIR = """
    Given the service addresses are 198.18.1.21 and 198.18.1.22
    And the IOC has 10 more PVs, which change at 10 Hz
    And the pair serves a client
"""
STARTS = {
    "libca": "client runs a {job} with libca",
    "Java": "client runs a {job} with Java",
    "lwIP": "a device at 198.18.1.6{number} runs a {job} with lwIP",
}
# Behind the clients' backs, it sets their numbers back, and for a while it spoils each frame.
MEDDLER = (
    f"EPICS_CA_ADDR_LIST=198.18.3.50:25064 EPICS_CA_AUTO_ADDR_LIST=NO {sys.executable} -c '"
    "import time; from caproto.sync.client import write; "
    "put = lambda *it: write(*it, notify=True, timeout=30, repeater=False); "
    'put("load:puts1.A", 0); put("load:scan0.A", 0); '
    '[(put("load:camera", bytes([1] * 99)), time.sleep(0.05)) for _ in range(30)]\''
)


def run_steps(steps, **options):
    return run_scenario(parse_scenarios(f"Scenario: s\n{steps}".encode(), "f")[0], **options)


@pytest.mark.parametrize("library", STARTS)
def test_each_kind_of_client_runs_unharmed_until_somebody_meddles(namespaces, library):
    if library == "Java" and JAR_VARIABLE not in os.environ:
        pytest.skip(f"{JAR_VARIABLE} does not name the jar of org.epics:jca")
    jobs = enumerate(("scan", "feedback loop", "camera"))
    run = run_steps(
        PAIR
        + "".join(f"And {STARTS[library].format(job=it, number=n)}\n" for n, it in jobs)
        + f"""Then no client has noticed anything
        When ioc runs: {MEDDLER}
        Then no client has noticed anything"""
    )
    if run.skipped:
        pytest.skip(run.skipped)
    assert run.failure.startswith("f:11: "), "\n".join([run.failure, *run.record.last_lines])
    assert "camera, images or messages corrupt" in run.failure
    for job in ("scan", "feedback loop"):
        assert f"{job}, writes lost" in run.failure
        assert f"{job}, writes repeated or out of order: 1;" in run.failure
    assert "channels lost" not in run.failure


def test_a_campaign_counts_what_each_fault_costs_and_goes_on(namespaces):
    run = run_steps(
        f"""Given the configuration also has:
        | pair = {{ protect_circuits = false, balance = "off" }}
        {PAIR}
        And client runs a scan with libca
        And the loads run within 30 s
        When the nodes suffer in turn: drain, killed cagw, drain
        Then no client has noticed anything"""
    )
    assert "1 of 3 faults failed, first killed cagw on " in run.failure, run.failure
    killed = run.record.outcomes[1]
    assert killed.harms["scan, channels lost"] == 11
    assert killed.harms["monitors, channels lost"] == 10
    assert any("Virtual circuit disconnect" in line for line in killed.lines)
    results = [Result("s", [run])]
    assert "drain: 2 of 2 unnoticed\n" in as_table(results)
    assert re.search(r"killed cagw: 0 of 1 unnoticed\n +10 x monitors, chan", as_table(results))
    faults = json.loads(as_json(results))[0]["runs"][0]["faults"]
    assert [bool(each["harms"]) for each in faults] == [False, True, False]
    assert all("scan's writes" in each["pauses"] for each in faults)


def passes_campaign(title):
    (scenario,) = [each for each in built_in("faults") if each.title == title]
    return passed(run_scenario(scenario))


def passed(run):
    if run.skipped:
        pytest.skip(run.skipped)
    lines = [line for each in run.record.outcomes for line in each.lines] or run.record.last_lines
    assert run.failure is None, "\n".join([as_table([Result("campaign", [run])]), *lines])
    return run.record.outcomes


@pytest.mark.parametrize(
    ("library", "loss", "faults"),
    [
        ("libca", 0, "freeze, killed cagw, pulled cables, split"),
        ("libca", 1, "power cut"),
        ("lwIP", 0, "power cut"),
        ("Java", 0, "power cut"),
    ],
)
def test_no_client_notices_a_fault(namespaces, library, loss, faults):
    """The cables are not limited, because that takes more CPU time than parallel tests leave."""
    jobs = enumerate(("scan", "feedback loop", "camera"), 1)
    starts = "\n".join(f"And {STARTS[library].format(job=job, number=it)}" for it, job in jobs)
    run = run_steps(
        f"""Given the addresses towards the IOCs are 198.18.3.21 and 198.18.3.22
        And the configuration also has:
        | pair = {{ balance = "off" }}
        And every host has a stateful firewall
        And the switch loses {loss}% of all packets
        {PAIR}
        {starts}
        And the loads run within 30 s
        And every circuit is protected within 10 s
        When the nodes suffer in turn: {faults}
        Then no client has noticed anything"""
    )
    assert [each.circuits for each in passed(run)] == [4] * len(faults.split(","))


def test_the_first_release_and_this_one_drain_to_each_other_unnoticed(namespaces):
    assert [each.circuits for each in passes_campaign("drain, with another release on a")] == [4]


def test_a_node_that_is_switched_on_has_its_set_up_and_nothing_else_of_its_past(namespaces):
    run = run_steps(
        """Given every cable carries 100 Mbit/s
        And every host has a stateful firewall
        And both nodes start at once
        And a runs: nft add table ip past && ip address add 198.18.1.99/32 dev public
        When a loses power
        And a is switched on
        Then the pair is whole within 20 s
        And a runs: ! nft list table ip past && ! ip address | grep -F 198.18.1.99
        And a runs: nft list table inet cagw_lab_firewall
        And a runs: tc qdisc show dev plant | grep 'tbf.* rate 100Mbit'"""
    )
    assert run.failure is None, "\n".join(run.record.last_lines)


def knock(address, is_answered):
    """A host that gets the SYN refuses it, with error 111."""
    code = f"import socket; s = socket.socket(); s.settimeout({30 if is_answered else 0.3}); "
    code += f"assert (s.connect_ex(('{address}', 9)) == 111) is {is_answered}"
    return f'a runs: {sys.executable} -c "{code}"'


def test_a_split_spares_the_iocs_network_and_heals_but_the_switchs_loss_stays(namespaces):
    run = run_steps(
        f"""When the nodes cannot reach each other on public and private
        Then {knock("198.18.3.12", True)}
        And {knock("198.18.1.50", True)}
        And {knock("198.18.1.12", False)}
        And {knock("198.18.2.12", False)}
        When the network heals
        And a runs: ip neighbour flush all
        Then {knock("198.18.1.12", True)}
        When the switch loses 100% of all packets
        And the network heals
        Then {knock("198.18.1.12", False)}"""
    )
    assert run.failure is None


def test_a_scenario_that_lacks_its_client_is_skipped_with_the_reason(namespaces, monkeypatch):
    monkeypatch.delenv(JAR_VARIABLE, raising=False)
    results = [Result("s", [run_steps("Then client runs a scan with Java")])]
    assert not results[0].failures
    assert f"ok 1 - s # SKIP it needs the Java client; set {JAR_VARIABLE}" in as_tap(results)
    assert json.loads(as_json(results))[0]["passed"] is False


def test_each_built_in_campaign_can_be_chosen_by_its_title():
    titles = [each.title for each in built_in("faults")]
    assert all(sum(title in other for other in titles) == 1 for title in titles)
