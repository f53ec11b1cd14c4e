"""Each alarm that the runbook lists has a remedy in `rmtctl status`."""

import re
from pathlib import Path

import pytest

from cagw import config
from cagw.cli.views import status_text
from cagw.config import starter
from cagw.doctor.daemons import LiveNode
from cagw.doctor.pairing import check_state
from cagw.rmt.core.exchange import Timing
from cagw.rmt.core.node import Node
from cagw.rmt.core.partner_watch import PartnerWatch
from cagw.rmt.daemon.overview import alarms_of, status_of
from cagw.rmt.daemon.remedies import remedy_for_alarm
from cagw.rmt.ipc.messages import Condition

RUNBOOK = Path(__file__).parents[3] / "docs/runbook.md"
DRIVERS = [
    "worker",
    "link",
    "witnesses.clients",
    "witnesses.iocs",
    "hardware.NAME",
    "commands.NAME",
]


@pytest.fixture
def host(tmp_path):
    starter.write_starter(tmp_path / "ring.toml", starter.EXAMPLE_NODES, starter.EXAMPLE_IOCS)
    return config.load(tmp_path / "ring.toml", "a")


@pytest.fixture
def alone():
    """The status of a node that has never heard its partner."""
    node = Node(PartnerWatch("a", "b", Timing().silence, lambda: 1), True, Timing(), 0)
    return status_of(node, dict.fromkeys(DRIVERS, Condition()), alarms_of(node, {}, 0), 0)


def test_every_alarm_in_the_runbook_has_a_remedy(host, alone):
    tables = RUNBOOK.read_text().partition("\n## Alarms")[2].partition("\n## ")[0]
    cells = " ".join(re.findall(r"^\| (.*?) \|", tables, re.MULTILINE))
    quoted = re.findall("`(.*?)`", cells)
    alarms = [it for it in quoted if " " in it and it[0].islower() and it != "rmtctl check"]
    status = alone.model_copy(update={"paths": {"public": "up", "private": "down"}})
    assert len(alarms) > 25
    assert [it for it in alarms if not remedy_for_alarm(it.replace("…", "x"), status, host)] == []


def test_a_silent_partner_has_one_remedy_for_both_paths_which_names_this_gateway(host, alone):
    lines = [" ".join(line.split()) for line in status_text(alone, host).splitlines()]
    assert lines[1] == "partner b UNKNOWN: no heartbeat comes from it"
    assert lines[-3:] == [
        "ALARM no heartbeat on the public path",
        "ALARM no heartbeat on the private path",
        "-> check that b is up and runs rmtd; if both nodes say MASTER, "
        "stop one node now with `systemctl stop cagw-node@ring.target`",
    ]


def test_an_alarm_of_a_later_release_is_shown_without_a_remedy(host, alone):
    status = alone.model_copy(update={"alarms": ["something {new}: it is so"]})
    assert status_text(status, host).splitlines()[-1].endswith("something {new}: it is so")


def test_doctor_does_not_take_a_second_bad_sensor_for_the_remedy(host, alone):
    fault = "fan1 went below 500; fan2 went below 500"
    status = alone.model_copy(update={"drivers": {"hardware.fans": Condition(faults=(fault,))}})
    (finding,) = check_state(LiveNode(host, status))
    assert finding.text == f"hardware.fans: {fault}"
    assert finding.remedy == "attend to the host's hardware, or change the limit"
