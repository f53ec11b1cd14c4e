"""A survivor takes the addresses before its partner is silent, if it has the evidence."""

import signal

import pytest

from rig.floating import FloatingPair
from rig.pair import DAEMONS

DATABASE = 'record(ao, "x") { field(PINI, "YES") }'
# The silence is so long that no machine is too busy to show what comes before it.
TIMING = "heartbeat_ms = 250\nsilence_ms = 6000\nstartup_ms = 15000\ndriver_timeout_ms = 6000"


@pytest.fixture
def pair(site, network):
    pair = FloatingPair(site, network, DATABASE, timing=TIMING).start().whole()
    pair.await_status("b", lambda status: not status.slow_takeover)
    return pair


def presumptions(pair):
    events = pair.order("b", "events").splitlines()
    return [line.partition("presumed lost: ")[2] for line in events if "presumed lost" in line]


@pytest.mark.parametrize(
    ("fault", "evidence"),
    [
        ("power cut", ["its kernel does not answer on any path"]),
        ("killed rmtd", ["its rmtd has ended, and its other daemons have let go"]),
        ("freeze", []),
    ],
)
def test_only_evidence_ends_the_wait_for_silence(pair, fault, evidence):
    if fault == "power cut":
        pair.cut_power("a")
    elif fault == "killed rmtd":
        pair.processes["a", "rmtd"].kill()
    for daemon in DAEMONS * (fault == "freeze"):
        pair.processes["a", daemon].signal(signal.SIGSTOP)
    pair.await_places("b", a=["b"], b=["b"])
    assert presumptions(pair) == evidence
    assert fault != "killed rmtd" or pair.on_host("a") == ""


def test_a_firewall_that_hides_the_kernel_is_shown_and_is_no_alarm(pair):
    pair.network.iptables(
        "a", "-I INPUT -i public -p tcp --syn -s 198.51.100.12 ! --dport 5064 -j DROP"
    )
    status = pair.await_status("b", lambda status: status.slow_takeover)
    assert status.slow_takeover == "the partner's kernel answers no probe on the public path"
    assert (status.alarms, presumptions(pair)) == ([], [])
    arguments = "--config", pair.path, "--node", "b", "doctor"
    done = pair.site.run("rmtctl", *arguments, netns=pair.network.netns("b"))
    assert "a takeover would wait for 6000 ms" in done.stdout
