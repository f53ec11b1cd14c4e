"""Status PVs, flags, signals, the command file and the reports."""

import signal
import struct

import pytest

from cagw.gateway.downstream.unserved import MAX_NAMES, Unserved
from rig import client as ca
from rig.processes import wait_until
from rig.wording import can_say

GUIDE = """vctotal pvtotal connected active inactive unconnected connecting disconnected dead fd
clientEventRate clientPostRate existTestRate loopRate cpuFract load serverEventRate serverPostRate
commandFlag report1Flag report2Flag report3Flag newAsFlag quitFlag quitServerFlag heartbeat"""


def report(site):
    return (site.folder / "gateway.report").read_text()


def test_every_pv_of_the_guide_has_a_description_and_every_type(client):
    for suffix in GUIDE.split():
        pv = client.open(f"gw:{suffix}")
        assert (pv.dtype, pv.count, pv.rights) == (ca.DOUBLE, 1, 3 if "Flag" in suffix else 1)
        assert client.read(client.open(f"gw:{suffix}.DESC"), ca.STRING).text
        for dtype in range(39):
            assert client.read(pv, dtype)[1:4] == (dtype, 1, ca.NORMAL)
            assert client.answer(client.subscribe(pv, dtype))[1:4] == (dtype, 1, ca.NORMAL)


def test_libca_reads_a_rate_with_its_units(site, gateway):
    script = """import epicscorelibs.path.pyepics, epics
pv = epics.get_pv('gw:loopRate', timeout=20, connect=True)
print(*map(pv.get_ctrlvars().get, ('units', 'precision')))"""
    variables = {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{gateway.port}"}
    assert "Hz 2" in site.run("python", "-c", script, variables=variables).stdout


def test_the_rates_and_the_heartbeat_move(site, gateway, client):
    beats = client.subscribe(client.open("gw:heartbeat"))
    descriptors = client.get("gw:fd")
    for _ in range(3):
        other = site.connect(gateway)
        other.subscribe(other.open("counter"))
    assert client.get("gw:fd") == descriptors + 4
    searcher = site.searcher(gateway)

    def rates():
        searcher.send("counter")
        names = ("clientPost", "clientEvent", "serverPost", "serverEvent", "existTest", "loop")
        return [client.get(f"gw:{name}Rate") for name in names]

    wait_until(lambda: all(now := rates()) and now[2] == now[3] == pytest.approx(3 * now[0]))
    assert client.answer(beats).number < client.answer(beats).number


def test_a_flag_acts_and_resets(site, client):
    client.answer(client.subscribe(client.open("x")))
    flag = client.open("gw:report1Flag")
    number = client.subscribe(flag)
    assert client.put(flag, 0) == ca.NORMAL
    assert not (site.folder / "gateway.report").exists()
    assert (
        client.answer(client.request(ca.WRITE_NOTIFY, flag, ca.STRING, 1, b"1\0")).p1 == ca.NORMAL
    )
    assert [client.answer(number).number for _ in range(3)] == [0, 1, 0]
    assert "\nx\n  alice@desk (read/write access) from 127.0.0.1:" in report(site)
    assert client.answer(client.request(ca.WRITE_NOTIFY, flag, ca.STRING, 1, b"yes\0")).p1 == 160


def test_the_flags_are_subject_to_policy(site, ioc):
    pvlist = (
        ".* ALLOW\ngw:.*Flag ALLOW ADMIN\ngw:load DENY\ngw\\.\\(.*\\)Flag ALIAS gw:\\1Flag ADMIN"
    )
    access = (
        "UAG(a) {root} ASG(DEFAULT) {RULE(1,READ)} ASG(ADMIN) {RULE(1,READ) RULE(1,WRITE) {UAG(a)}}"
    )
    gateway = site.guarded(ioc, pvlist=pvlist, access=access)
    user, admin = site.connect(gateway), site.connect(gateway, user="root")
    assert user.try_open("gw:load") is None
    assert user.put(user.open("gw:quitFlag"), 1) == 376
    (site.folder / "gateway.pvlist").write_text(pvlist.replace("gw:load", "x"))
    assert admin.put(admin.open("gw.newAsFlag"), 1) == ca.NORMAL
    assert user.open("gw:load").rights == 1
    assert admin.put(admin.open("gw:quitFlag"), 1) == ca.NORMAL
    assert gateway.process.popen.wait(20) == 0


def test_sigusr2_appends_the_pvs_by_state(site, ioc, gateway, client):
    client.open("x")
    client.get("y")
    assert client.try_open("miss ing\n") is None
    wait_until(lambda: client.get("gw:dead") == 1)
    for times in (1, 2):
        gateway.process.signal(signal.SIGUSR2)
        gateway.process.wait_for("report 2 written", times)
    rows = [line.split() for line in report(site).splitlines() if line.startswith(" ")]
    address = f"127.0.0.1:{ioc.port}"
    assert [row[:2] + row[3:] for row in rows] == [
        ["DEA", r"miss\x20ing\x0a"],
        ["INA", "y", address],
        ["ACT", "x", address],
    ] * 2


@pytest.mark.parametrize("trigger", ["signal", "flag"])
def test_the_command_file_reloads_before_it_reports_on_the_policy(site, ioc, trigger):
    gateway = site.guarded(ioc, pvlist=".* ALLOW", access="ASG(DEFAULT) { INPB(ao) RULE(1,WRITE) }")
    client = site.connect(gateway)
    wait_until(lambda: client.get("gw:active") == 1)
    client.answer(client.subscribe(client.open("ao")))  # which follows the input's first event
    (site.folder / "gateway.pvlist").write_text(".* ALLOW\nnew.* DENY")
    (site.folder / "gateway.command").write_bytes(b"\xef\xbb\xbfR3 AS # R1\r\nR9\r\n")
    if trigger == "signal":
        gateway.process.signal(signal.SIGUSR1)
    else:
        client.write(client.open("gw:commandFlag"), 1)
    gateway.process.wait_for("report 3 written")
    for text in ("2  new.* DENY", "ASG(DEFAULT)", "INPB(ao) = 3.25", "RULE(1,WRITE)"):
        assert text in report(site)
    assert can_say("Virtual Connection") not in report(site)
    assert gateway.process.lines_with("gateway.command:2: 'R9' is not a command")


def test_the_search_report_names_what_nobody_serves_and_who_asks(site, ioc):
    gateway = site.guarded(ioc, pvlist=".* ALLOW\ny DENY")
    one, other = site.searcher(gateway), site.searcher(gateway, source="127.0.0.9")
    one.send(*["missing"] * 5, "y")
    other.send("missing", "missing")
    other.find("x")
    client = site.connect(gateway)
    client.put(client.open("gw:report4Flag"), 1)
    rows = report(site).partition("Asked by\n")[2].splitlines()[:-1]
    assert [" ".join(row.split()) for row in rows] == [
        "7 not found missing 127.0.0.1 (5), 127.0.0.9 (2)",
        "1 denied y 127.0.0.1 (1)",
    ]


def test_a_flood_of_names_and_askers_is_counted_in_bounded_memory():
    unserved = Unserved()
    for number in range(5 * MAX_NAMES):
        unserved.count(b"once%d" % number, "10.0.0.1")
        if number % 100 == 0:
            unserved.count(b"often", f"10.0.{number % 251}.1")
    ((name, tally),) = unserved.most_searched(1)
    assert (name, tally.searches, len(tally.askers)) == (b"often", MAX_NAMES // 20, 9)
    assert len(unserved.tallies) <= MAX_NAMES


def test_mask_chooses_the_events_that_stand_for_value_and_alarm(site, ioc):
    client = site.connect(site.gateway(ioc, flags=("-mask", "l")))
    pv = client.open("deadband")
    number = client.subscribe(pv)
    client.answer(number)
    for step in (20, 200):
        client.put(pv, step)
    assert client.answer(number).number == 200


def test_with_cache_reads_come_from_a_subscription_and_follow_writes(site, ioc, direct):
    client = site.connect(site.gateway(ioc, flags=["-cache"]))
    pv = client.open("deadband")
    assert client.read(pv).number == 0
    ioc.process.freeze()
    assert client.read(pv).number == 0
    ioc.process.thaw()
    direct.put(direct.open("deadband"), 50)
    wait_until(lambda: client.read(pv).number == 50)
    client.write(pv, 51)  # within the deadband, so that no event tells of it
    assert client.read(pv).number == client.read(pv).number == 51

    def upper_limit():
        return struct.unpack_from(">d", client.read(pv, dtype=34).payload, 16)[0]

    assert upper_limit() == 0
    direct.put(direct.open("deadband.HOPR"), 9)
    wait_until(lambda: upper_limit() == 9)
    client.open("gw:heartbeat")  # a client that has lost every channel is soon closed
    ioc.process.kill()
    ioc.start()
    assert client.get("deadband") == 0
