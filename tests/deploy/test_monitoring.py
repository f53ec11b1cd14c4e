"""The alert rules and the display, against a running pair."""

import re
import subprocess
import urllib.request
from pathlib import Path
from xml.etree import ElementTree

from rig.floating import FloatingPair
from rig.pair import Pair
from rig.processes import wait_until
from rig.records import DATABASE

ROOT = Path(__file__).parents[2]
RULES = ROOT / "deploy/prometheus/alerts.yml"
DISPLAYS = ROOT / "deploy/phoebus"


def promtool(*words, text=None):
    arguments = ["promtool", *words]
    done = subprocess.run(arguments, input=text, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_fires_when_it_should_and_is_in_the_runbook(needs):
    needs("promtool")
    promtool("test", "rules", tests := RULES.with_name("alerts_test.yml"))
    alerts = set(re.findall(r"alert: (\w+)", RULES.read_text()))
    assert alerts == set(re.findall(r"alertname: (\w+)", tests.read_text()))
    assert alerts == set(re.findall(r"`(Cagw\w+)`", (ROOT / "docs/runbook.md").read_text()))


def test_the_rules_and_the_docs_name_the_metrics_that_a_node_has(site, network, needs):
    needs("promtool")
    keys = 'metrics_port = 9164\nmetrics_address = "private"'
    pair = FloatingPair(site, network, DATABASE, gateway=keys).start().whole()

    def scrape():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with network.inside("ioc"), direct.open("http://203.0.113.11:9164/metrics") as answer:
            return answer.read().decode()

    text = wait_until(lambda: 'cagw_address_holders{home="b"} 1.0' in (it := scrape()) and it)
    promtool("check", "metrics", text=text)
    names = set(re.findall(r"^(?:cagw|process)_\w+", text, re.MULTILINE))
    assert set(re.findall(r"\b(?:cagw|process)_\w+", RULES.read_text())) <= names
    documented = set(re.findall(r"`(cagw_\w+)", (ROOT / "docs/monitoring.md").read_text()))
    assert documented == {name for name in names if name.startswith("cagw")}
    assert 'cagw_state{state="MASTER"} 1.0' in text
    pair.processes["a", "rmtd"].kill()
    wait_until(lambda: "cagw_rmtd_up 0.0" in (it := scrape()) and "cagw_state" not in it)


def pvs_of(name, macros):
    def expanded(text):
        return re.sub(r"\$\((\w+)(?:=(\w+))?\)", lambda it: macros.get(it[1], it[2]), text)

    for widget in ElementTree.parse(DISPLAYS / name).iter("widget"):
        if pv := widget.findtext("pv_name"):
            yield expanded(pv).removeprefix("ca://").replace("\\$", "$")
        if file := widget.findtext("file"):
            yield from pvs_of(file, {it.tag: expanded(it.text) for it in widget.find("macros")})


def test_every_pv_of_the_display_connects(site):
    pair = Pair(site, "127.0.0.1").start().settled()
    names = list(pvs_of("pair.bob", {}))
    assert {name.partition(":")[0] for name in names} == {"a", "b"}
    servers = " ".join(f"{host}:{port}" for host, port in pair.address.values())
    client = site.client_script(
        "libca_monitor.py", *names, variables={"EPICS_CA_ADDR_LIST": servers}
    )
    for name in names:
        client.wait_for(f"value {name} ")
    documented = (ROOT / "docs/status-pvs.md").read_text()
    for name in names:
        assert re.search(rf"[`:]{name.partition('.')[0].rpartition(':')[2]}`", documented), name
