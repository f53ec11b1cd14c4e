import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from xml.etree import ElementTree

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cagw.errors import UserError
from cagw.lab.hosts.hosts import STANDARD
from cagw.lab.scenarios.scenario import built_in, parse_scenarios
from rig.lab import PATIENCE, run_scenario
from rig.processes import command, has_ended, wait_until

OWN = """
Scenario: a command of one's own
  Given host desk is on public as 198.18.1.60
  And the pair serves a client
  When an operator orders failover on a
  And desk runs: test -d /sys/class/net
  Then b is MASTER within 2 s
  And b answers searches within 2 s
  And the data flows within 2 s

Scenario: an expectation that is <wrong>
  Given the pair serves a client
  When the master loses power
  Then the master is MASTER within 0.1 s
"""


# To keep the tests short, most of the slave's variants are left to `scripts/failover-timing`.
# So are those whose fault other tests bring too.
REPEATED = ("master unplugged from p", "manual failover,", "rising temperature", "cagw frozen")
REPEATED += ("cagw killed", "rmtd killed", "rmt-driver killed", "frozen master", "master cut off")
CHOSEN = [
    it
    for it in built_in()
    if ("slave" not in it.title or "addresses, the slave loses" in it.title)
    and ("private" in it.title or not it.title.startswith(REPEATED))
]


@pytest.mark.parametrize("scenario", CHOSEN, ids=lambda scenario: scenario.title)
def test_a_built_in_scenario_passes(namespaces, scenario):
    run = run_scenario(scenario)
    assert run.failure is None, "\n".join(run.record.last_lines)
    # The slave cannot answer before the silence is over, which is 1.8 s at this patience.
    assert run.record.answered_after > (0.3 if scenario.title == "power loss of the master" else 0)
    assert run.gap.is_open == scenario.title.startswith("power loss")


UNDER_LOAD = [
    ("moves", "4 drains"),
    ("crashes", "puts and images"),
    ("costs", "writes, protect_circuits = true"),
]


@pytest.mark.parametrize(("file", "words"), UNDER_LOAD)
def test_a_scenario_under_load_passes(namespaces, file, words):
    (scenario,) = [each for each in built_in(file) if words in each.title]
    run = run_scenario(scenario)
    assert run.failure is None, "\n".join(run.record.last_lines)


def test_keepalived_moves_its_address_and_leaves_the_connected_ones_waiting(namespaces, needs):
    needs("keepalived")
    text = """Scenario: s
        Given plain gateways serve a client on 198.18.1.21, which keepalived moves
        When a loses power
        Then b runs: until ip -o address | grep -F 198.18.1.21/; do sleep 0.1; done
        And 1 s passes
        And the client was never disconnected"""
    run = run_scenario(parse_scenarios(text.encode(), "f")[0])
    assert (run.failure, run.gap.is_open) == (None, True)


def test_a_delay_holds_packets_up_both_ways(namespaces):
    code = "import socket, time; knock = lambda: socket.socket().connect_ex(('198.18.2.12', 9)); "
    code += "list(iter(knock, 111)); start = time.monotonic(); "  # until the cable is up
    code += "assert knock() == 111 and time.monotonic() - start >= 0.2"
    text = f"""Scenario: s
        Given the packets to and from b on private are delayed by 100 ms
        Then a runs: {sys.executable} -c "{code}" """
    run = run_scenario(parse_scenarios(text.encode(), "f")[0])
    assert run.failure is None


def test_results_show_what_passed_and_what_failed_where(site, namespaces):
    path = site.write("own.steps", OWN)
    done = site.run("cagw", "lab", path.name, "--patience", PATIENCE, "--timeline", "t.svg")
    assert done.returncode == 1
    assert "[1/2] a command of one's own, run 1 of 1: ok" in done.stderr
    assert f"{path.name}:14: the master is MASTER within 0.1 s: a is not running" in done.stdout
    assert re.search(r"a command of one's own +1/1( +\d+){4} +0\n", done.stdout)
    texts = [each.text for each in ElementTree.parse(site.folder / "t.svg").iter()]
    assert {"an expectation that is <wrong> (FAILED)", "SLAVE", "the master loses power"} <= set(
        texts
    )


@pytest.mark.parametrize("form", ["tap", "json"])
def test_results_come_in_forms_for_programs_too(site, namespaces, form):
    path = site.write(
        "own.steps", "Scenario: 1\nThen a runs: true\nScenario: 2\nThen a runs: false"
    )
    done = site.run("cagw", "lab", path.name, "--format", form)
    assert (done.returncode, f"{path.name}:4: a runs: false" in done.stdout) == (1, True)
    if form == "json":
        assert [each["passed"] for each in json.loads(done.stdout)] == [True, False]
    else:
        assert re.findall(r"^(?:not )?ok \d", done.stdout, re.MULTILINE) == ["ok 1", "not ok 2"]


SERVING = "Given the pair serves a client\n"


@pytest.mark.parametrize(
    ("steps", "failure"),
    [
        (
            SERVING + "When a loses power\nThen b is MASTER within 9 s\nAnd b is MASTER within 1ms",
            "it was seen only after",
        ),
        (
            SERVING + "When a loses 100% of its packets\nThen a answers searches within 0.2 s",
            "it does not answer",
        ),
        (
            "Given the packets to and from a on plant are delayed by 1 ms\n" * 2 + "Then a runs: :",
            "a has a delay on plant already",
        ),
        ("Then the client was never disconnected", "no client has had any data"),
        ("When a starts x: exit 3\nThen a is MASTER within 9 s", "x on a exited with 3"),
        ("When a starts x: kill -USR1 $$\nThen a is MASTER within 9 s", "x on a exited with -10"),
        (
            f"When a starts x: {sys.executable} -c 1/0; sleep 50\nThen a is MASTER within 9 s",
            "x on a printed a traceback: ZeroDivisionError: division by zero",
        ),
        (r"Then a runs: printf '\377' >&2; false", "exited with 1: \ufffd"),
        (
            'Given the configuration also has:\n| [pair]\n| balance = "odd"\n'
            "Then the pair serves a client",
            "balance",
        ),
    ],
)
def test_a_step_that_does_not_hold_fails(namespaces, steps, failure):
    (scenario,) = parse_scenarios(f"Scenario: s\n{steps}".encode(), "f")
    assert failure in run_scenario(scenario).failure


def test_an_interrupted_lab_ends_its_commands_and_reports_what_had_finished(site, namespaces):
    pids = site.folder / "pids"
    steps = [f"Then a runs: sleep 50 & echo $! >> {pids}{more}" for more in ("", "; wait")]
    path = site.write("own.steps", "Scenario: first\n{}\nScenario: second\n{}".format(*steps))
    # A shell makes its background jobs ignore SIGINT, and the tests may be one.
    lab = site.start("lab", ["env", "--default-signal=INT", command("cagw"), "lab", path])
    wait_until(lambda: pids.exists() and len(pids.read_text().split()) == 2)
    lab.popen.send_signal(signal.SIGINT)
    lab.wait_for("first     1/1")
    wait_until(lambda: all(has_ended(int(pid)) for pid in pids.read_text().split()))


def test_a_lab_that_is_killed_leaves_no_process_and_so_no_namespace(site, namespaces):
    path = site.write("long.steps", OWN.replace("desk runs: test -d /sys/class/net", "100 s pass"))
    lab = site.start("lab", [command("cagw"), "lab", path])
    everyone = psutil.Process(lab.popen.pid).children
    children = wait_until(lambda: len(found := everyone(recursive=True)) >= 14 and found)
    lab.kill()
    wait_until(lambda: all(has_ended(child.pid) for child in children))


def test_the_lab_runs_over_ssh_and_undoes_its_faults(site, network, needs):
    needs("ssh", "sshd")
    for name in ("host", "user"):
        subprocess.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", site.folder / name], check=True
        )
    settings = [
        f"HostKey={site.folder}/host",
        f"AuthorizedKeysFile={site.folder}/user.pub",
        "StrictModes=no",
        "PidFile=none",
        "UsePAM=no",
    ]
    ssh = ["ssh", "-F", "none", "-i", f"{site.folder}/user", "-oBatchMode=yes"]
    ssh += ["-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=/dev/null"]
    os.makedirs("/run/sshd", exist_ok=True)  # noqa: PTH103
    network.add_host("desk", public="198.18.1.2", plant="198.18.3.2")
    tables = ""
    for host, addresses in STANDARD.items():
        network.add_host(host, **{net[:6]: address for net, address in addresses.items()})
        sshd = [
            shutil.which("sshd"),
            "-D",
            "-e",
            "-f",
            "/dev/null",
            *(f"-o{each}" for each in settings),
        ]
        site.start("sshd", sshd, netns=network.netns(host)).wait_for("Server listening")
        listed = ", ".join(f'{net} = "{address}"' for net, address in addresses.items())
        tables += f"[{host}]\nssh = {json.dumps([*ssh, next(iter(addresses.values()))])}\n"
        tables += f'python = "{sys.executable}"\naddresses = {{ {listed} }}\n'
    words = ["--hosts", site.write("hosts.toml", tables), "--only", "power loss of the slave"]
    arguments = [command("cagw"), "lab", *words, "--patience", PATIENCE, "--format", "tap"]
    lab = site.start("lab", arguments, netns=network.netns("desk"))
    assert lab.popen.wait(100) == 0, lab.log
    assert "ok 1 - power loss of the slave" in lab.log
    for host in "ab":
        assert network.run(host, "nft list ruleset") == ""
        assert "RMT" not in network.iptables(host, "-S")
        pids = ["ip", "netns", "pids", network.netns(host)]
        wait_until(lambda pids=pids: len(subprocess.check_output(pids).split()) == 1)  # sshd


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "f: it has no scenario"),
        ("Given x", "f:1: begin with a line 'Scenario: TITLE'"),
        ("Scenario: s\nWhen a loses power", "f:1: it expects nothing"),
        ("Scenario: s\nThen 1 s passes", "f:1: it expects nothing"),
        ("Scenario: s\nAnd a loses power", "f:2: a step begins with"),
        (
            "Scenario: s\nThen a looses power",
            "f:2: no step reads 'a looses power'; the closest is 'HOST loses power'",
        ),
        ("Scenario: s\nThen host x is on public as 1.2", "f:2: write it as"),
    ],
)
def test_a_mistake_in_a_scenario_is_reported_by_line(text, message):
    with pytest.raises(UserError, match=re.escape(message)):
        parse_scenarios(text.encode(), "f")


@given(
    st.lists(st.sampled_from([*OWN.splitlines(), "For x in a, b", "| [x]", "Then {x} thaws", "|"]))
)
def test_any_shuffle_of_lines_is_read_or_refused(lines):
    with contextlib.suppress(UserError):
        assert all(each.steps for each in parse_scenarios("\r\n".join(lines).encode("utf-16"), "f"))


def test_the_long_scenarios_can_be_read():
    assert {each.title[:10] for each in built_in("heartbeats")} == {"10 minutes"}
    assert [each.title.startswith("30 minutes") for each in built_in("soak")] == [True, True]
