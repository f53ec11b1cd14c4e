"""The pvlist and the access file, enforced on real clients."""

import signal

import pytest

from rig import client as ca
from rig.pair import Pair
from rig.processes import wait_until
from rig.records import DATABASE

NORDACCESS, NOWTACCESS = 368, 376
PVLIST = r"""
.*               ALLOW
y                DENY
ao               DENY FROM 127.0.0.8 localhost 127.0.2.0/24
ro:\(.*\)        ALIAS \1 READONLY
ops:\(.*\)       ALIAS \1 OPS
low:\(.*\)       ALIAS \1 LEVELS 0
high:\(.*\)      ALIAS \1 LEVELS
gated:\(.*\)     ALIAS \1 GATED
"""
ACCESS = """
UAG(ops) {alice}
HAG(room) {Desk, 127.0.0.7}
ASG(DEFAULT) { RULE(1,WRITE) }
ASG(READONLY) { RULE(1,READ) }
ASG(LEVELS) { RULE(1,READ) RULE(0,WRITE) }
ASG(OPS) { RULE(1,READ) { UAG(ops) } RULE(1,WRITE) { UAG(ops) HAG(room) } }
ASG(GATED) { INPA(gate) RULE(1,READ) { CALC("A>=1") } RULE(1,WRITE) { CALC("A=2") } }
"""
GATE = (
    'record(ao, "gate") { field(VAL,"2") field(PINI,"YES") field(HIHI,"9") field(HHSV,"INVALID") }'
)


@pytest.fixture
def gate(site):
    return site.ioc(GATE)


@pytest.fixture
def gateway(site, ioc):
    return site.guarded(ioc, pvlist=PVLIST, access=ACCESS)


def next_rights(client, channel):
    return client.take(lambda m: m.command == ca.ACCESS_RIGHTS and m.p1 == channel.cid).p2


def reload(gateway, outcome="policy reloaded"):
    before = len(gateway.process.lines_with(outcome))
    gateway.process.signal(signal.SIGHUP)
    gateway.process.wait_for(outcome, before + 1)


def test_a_denied_name_is_neither_found_nor_created_nor_searched_for(site, gateway, client):
    searcher = site.searcher(gateway)
    assert searcher.is_unanswered("y", lambda: searcher.find("x"))
    assert client.try_open("y") is None
    client.send(ca.SEARCH, 10, 13, 3, 3, b"y\0")
    assert client.expect(ca.NOT_FOUND).p2 == 3
    assert client.get("gw:pvtotal") == 2  # x, and the input of the access file


@pytest.mark.parametrize("source", ["127.0.0.8", "127.0.0.1", "127.0.2.5"])
def test_deny_from_binds_its_hosts_even_when_another_has_the_pv(site, gateway, source):
    assert site.connect(gateway, source="127.0.0.9").get("ao") == 3.25
    searcher = site.searcher(gateway, source=source)
    assert searcher.is_unanswered("ao", lambda: searcher.find("x"))
    assert site.connect(gateway, source=source).try_open("ao") is None


def test_two_aliases_of_one_pv_share_it_and_keep_their_own_groups(ioc, client):
    channels = [client.open(f"{kind}x") for kind in ("", "ro:", "low:", "high:")]
    assert [channel.rights for channel in channels] == [3, 1, 3, 1]
    for channel in channels:
        client.answer(client.subscribe(channel))
    assert ioc.channels() == [("x", 1)]


@pytest.mark.parametrize(
    ("user", "host", "rights"), [("alice", "dESK", 3), ("alice", "home", 1), ("Alice", "desk", 0)]
)
def test_user_and_host_decide_the_rights(site, gateway, user, host, rights):
    assert site.connect(gateway, user=user, host=host).open("ops:x").rights == rights


def test_by_address_the_claimed_host_counts_for_nothing(site, ioc):
    access = ACCESS.replace("Desk", "localhost")
    gateway = site.guarded(ioc, pvlist=PVLIST, access=access, flags=["-hag_by_address"])
    clients = [site.connect(gateway, host="localhost", source=f"127.0.0.{n}") for n in (1, 7, 9)]
    assert [client.open("ops:x").rights for client in clients] == [3, 3, 1]


def test_rights_are_no_more_than_the_ioc_grants(client):
    assert client.open("x.NAME").rights == 1


def test_a_client_that_ignores_its_rights_is_refused_each_request(site, gateway, direct):
    client = site.connect(gateway, user="mallory")
    direct.put(direct.open("x"), 5)
    pv = client.open("ops:x")
    client.send(ca.CLIENT_NAME, payload=b"alice\0")
    client.expect(ca.ERROR)
    for reply in (client.read(pv), client.answer(client.subscribe(pv))):
        assert (reply.p1, reply.number) == (NORDACCESS, 0)
    assert client.answer(client.request(ca.READ, pv)).p2 == NORDACCESS
    assert client.read(client.open("ops:image"), count=250_000).p2 == NORDACCESS
    assert client.put(pv, 1) == NOWTACCESS
    for dtype in (ca.DOUBLE, ca.PUT_ACKS):
        assert client.answer(client.request(ca.WRITE, pv, dtype, 1, bytes(8))).p2 == NOWTACCESS
    assert client.get("x") == 5


def test_rights_and_running_subscriptions_follow_an_input(site, ioc, gate, direct):
    client = site.connect(site.guarded(ioc, gate, pvlist=PVLIST, access=ACCESS))
    wait_until(lambda: client.open("gated:x").rights == 3)
    pv, x = client.open("gated:x"), direct.open("x")
    number, witness = client.subscribe(pv), client.subscribe(client.open("x"))
    assert client.answer(number).p1 == ca.NORMAL

    gate.shell("dbpf gate 1")
    assert next_rights(client, pv) == 1
    assert client.put(pv, 1) == NOWTACCESS
    gate.shell("dbpf gate 0")
    assert next_rights(client, pv) == 0
    assert client.answer(number).p1 == NORDACCESS
    for secret in (7, 8):
        direct.put(x, secret)
        client.numbers_until(witness, secret)
    gate.shell("dbpf gate 2")
    assert next_rights(client, pv) == 3
    assert client.answer(number).number == 8

    gate.shell("dbpf gate 10")  # INVALID
    assert next_rights(client, pv) == 0
    gate.shell("dbpf gate 2")
    assert next_rights(client, pv) == 3
    gate.process.kill()
    assert next_rights(client, pv) == 0
    gate.start()
    assert next_rights(client, pv) == 3


def test_libca_is_told_of_its_rights(site, ioc, gate):
    gateway = site.guarded(ioc, gate, pvlist=PVLIST, access=ACCESS)
    variables = {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{gateway.port}"}
    monitor = site.client_script("libca_monitor.py", "gated:counter", variables=variables)
    monitor.wait_for("rights gated:counter True True")
    monitor.wait_for("value gated:counter")
    gate.shell("dbpf gate 1")
    monitor.wait_for("rights gated:counter True False")


def test_a_reload_drops_only_the_channels_that_it_forbids(site, ioc, gate):
    gateway = site.guarded(ioc, gate, pvlist=PVLIST, access=ACCESS)
    client = site.connect(gateway)
    wait_until(lambda: client.open("gated:counter").rights == 3)
    kept, demoted, denied, moved = map(client.open, ("gated:counter", "x", "long", "ro:x"))
    number = client.subscribe(kept)
    client.answer(number)
    client.inbox.clear()
    added = "x ALLOW READONLY\nlong DENY\nro:x ALIAS ao READONLY\n"
    (site.folder / "gateway.pvlist").write_text(PVLIST.replace("y      ", "z") + added)
    reload(gateway)
    assert {client.expect(ca.SERVER_DISCONN).p1 for _ in range(2)} == {denied.cid, moved.cid}
    assert next_rights(client, demoted) == 1
    assert (client.get("ro:x"), client.get("y"), client.try_open("long")) == (3.25, 0, None)
    counts = client.numbers_until(number, client.read(kept).number + 1)
    assert counts == [counts[0] + step for step in range(len(counts))]
    assert [each for each in client.inbox if each.command != ca.EVENT_ADD] == []


def test_a_request_that_waits_is_judged_by_the_rules_in_force_when_it_is_answered(site, ioc):
    gateway = site.guarded(ioc, pvlist=".* ALLOW", flags=("-connect_timeout", 30))
    client, searcher = site.connect(gateway), site.searcher(gateway)
    ioc.process.freeze()
    (search_id,) = searcher.send("x")
    client.send(ca.CREATE_CHAN, 0, 0, 1, 13, b"x\0")
    client.echo()
    (site.folder / "gateway.pvlist").write_text(".* ALLOW\nx DENY")
    reload(gateway)
    ioc.process.thaw()
    assert client.expect(ca.CREATE_CH_FAIL).p1 == 1
    searcher.find("y")
    assert searcher.replies(search_id) == []


@pytest.mark.parametrize("then", ["clears the channel", "leaves"])
def test_a_write_that_waits_obeys_a_reload_although_its_client(site, ioc, then):
    gateway = site.guarded(ioc, access="ASG(DEFAULT) { RULE(1,WRITE) }")
    client, watcher = site.connect(gateway), site.connect(gateway)
    pv = client.open("slow.A")
    client.put(pv, 0)
    ioc.process.freeze()
    client.start_put(pv, 1), client.start_put(pv, 2)
    client.clear(pv) if then == "clears the channel" else client.close()
    wait_until(lambda: watcher.get("gw:clients") == (1 if then == "leaves" else 2))
    (site.folder / "gateway.access").write_text("ASG(DEFAULT) { RULE(1,READ) }")
    reload(gateway)
    ioc.process.thaw()
    wait_until(lambda: watcher.get("gw:active") == 0)
    assert watcher.get("slow.A") == 1


BAD_FILES = [
    ("gateway.pvlist", ".* ALLOW\n[ DENY\n", "gateway.pvlist:2: bad pattern"),
    ("gateway.pvlist", "EVALUATION ORDER DENY\n", "gateway.pvlist:1: the order must be"),
    ("gateway.access", "ASG(DEFAULT) {\n RULE(1,WRITE\n}", "gateway.access:3: expected"),
]


@pytest.mark.parametrize(("name", "text", "message"), BAD_FILES)
def test_a_bad_file_stops_the_start(site, name, text, message):
    (site.folder / name).write_text(text)
    done = site.run("cagw", "-sip", "127.0.0.1", "-sport", site.port(), "-cip", "127.0.0.1")
    assert done.returncode == 1
    assert done.stderr.startswith(f"cagw: {message}")


@pytest.mark.parametrize(
    ("name", "text", "message"), [*BAD_FILES, ("gateway.access", None, "cannot read it")]
)
def test_a_bad_reload_keeps_the_old_rules_and_raises_an_alarm(
    site, gateway, client, name, text, message
):
    path = site.folder / name
    good = path.read_text()
    alarm = client.subscribe(client.open("gw:policy"), dtype=7, mask=ca.ALARM)
    assert client.answer(alarm).payload[2:6] == b"\0\0OK"
    path.unlink()
    if text:
        path.write_text(text)
    reload(gateway, "the old rules stay in force")
    assert gateway.process.lines_with(message)
    assert client.answer(alarm).payload[2:17] == b"\0\2Reload failed"
    assert (client.try_open("y"), client.open("ro:x").rights) == (None, 1)
    path.write_text(good)
    reload(gateway)
    assert client.answer(alarm).payload[2:6] == b"\0\0OK"


def test_a_bad_allow_line_is_skipped_with_a_warning(site, ioc):
    gateway = site.guarded(ioc, pvlist="y[ ALLOW\nao ALLOW\n")
    assert site.connect(gateway).get("ao") == 3.25
    assert "gateway.pvlist:1: bad pattern" in gateway.process.only_line_with("the line is skipped")


def test_pcre_style_is_an_option(site, ioc):
    gateway = site.guarded(ioc, pvlist=r"gw:(?!y)(\w{1,2}) ALIAS \1", flags=["-pcre"])
    client = site.connect(gateway)
    assert (client.get("gw:ao"), client.try_open("gw:y")) == (3.25, None)


@pytest.mark.parametrize(("access", "flag_rights"), [(None, 1), (ACCESS, 3)])
def test_read_only_refuses_every_write_to_an_ioc(site, ioc, access, flag_rights):
    client = site.connect(site.guarded(ioc, access=access, flags=["-ro"]))
    pv = client.open("x")
    assert (pv.rights, client.put(pv, 1), client.read(pv).number) == (1, NOWTACCESS, 0)
    assert client.open("gw:newAsFlag").rights == flag_rights


def test_a_pair_takes_its_policy_from_the_configuration_and_reports_a_bad_reload(site):
    ioc = site.ioc(DATABASE)
    pvlist = site.write("pvlist", "ro:\\(.*\\) ALIAS \\1\n")
    keys = f'pvlist = "{pvlist.name}"\nro = true'
    pair = Pair(site, f"127.0.0.1:{ioc.port}", gateway=keys).start().settled()
    searcher = site.searcher(*pair.address.values())
    assert searcher.find("ro:b:active").server == pair.address["b"]
    assert searcher.is_unanswered("b:active", lambda: searcher.find("ro:b:active"))
    assert site.connect(pair.address["b"]).open("ro:x").rights == 1
    pvlist.write_text("[ DENY")
    pair.processes["a", "cagw"].signal(signal.SIGHUP)
    assert pair.await_alarm("a", "worker: reload failed").state == "MASTER"


def test_a_reload_reaches_every_channel_of_a_large_client_before_it_is_done(site, ioc):
    gateway = site.guarded(ioc, pvlist=".* ALLOW\n")
    client = site.connect(gateway)
    flag, _ = client.open("gw:newAsFlag"), client.open("x")
    client.sock.sendall(
        b"".join(ca.pack(ca.CREATE_CHAN, 0, 0, -n % 2**32, 13, b"x") for n in range(5000))
    )
    client.echo()
    client.inbox.clear()
    (site.folder / "gateway.pvlist").write_text(".* ALLOW\nx DENY\n")
    assert client.put(flag, 1) == ca.NORMAL
    assert sum(each.command == ca.SERVER_DISCONN for each in client.inbox) == 5001
    gateway.process.wait_for("5001 channels dropped")


def test_the_inputs_of_the_access_file_are_not_held_to_the_limits_of_clients(site, ioc):
    inputs = "".join(
        f'INP{letter}("ao.{field}")'
        for letter, field in zip("ABCD", ("VAL", "RVAL", "HOPR", "LOPR"), strict=True)
    )
    access = f'ASG(DEFAULT) {{ {inputs} RULE(1, READ) RULE(1, WRITE) {{ CALC("A+B+C+D#1234") }} }}'
    gateway = site.guarded(ioc, access=access, flags=["-max_request_rate", 1, "-max_channels", 2])
    client = site.connect(gateway)
    assert client.open("x").rights == 3 or client.expect(ca.ACCESS_RIGHTS).p2 == 3
