"""A client gets what the IOC would have given it."""

import json

import pytest

from rig import client as ca
from rig.records import DATABASE
from rig.site import Site

FIELDS = [
    *("ao", "long", "int64", "never", "ao.SCAN", "ao.RTYP", "ao.DESC"),
    *("enum", "string", "longstring", "longstring.VAL$", "ao.NAME$"),
    *("array", "strings", "empty", "array.[1:3]", 'array.{"arr":{"s":1,"i":2}}'),
]
# fmt: off
VALUE_OFFSET = [0] * 7 + [4, 4, 4, 4, 5, 4, 8, 12, 14, 12, 14, 15, 12, 16,
                          4, 24, 40, 422, 19, 36, 64, 4, 28, 48, 422, 21, 44, 80, 0, 0, 8, 0]
# The IOC leaves these bytes of its structures as it finds them in its buffer.
PADDING = {11: (4, 5), 13: (4, 8), 15: (12, 14), 17: (12, 14), 18: (12, 15), 20: (12, 16),
           23: (6, 8), 25: (18, 19), 27: (6, 8), 30: (6, 8), 32: (20, 21), 34: (6, 8)}
# fmt: on
VALUE_SIZE = [40, 2, 4, 2, 1, 4, 8] * 5 + [2, 2, 40, 40]


def meaning(dtype, count, data):
    """The bytes without padding, or what follows the end of a string."""
    if dtype == ca.CLASS_NAME:  # the IOC fills in the first element alone
        count = min(count, 1)
    data = bytearray(data[: VALUE_OFFSET[dtype] + count * VALUE_SIZE[dtype]])
    if data and dtype in PADDING:
        start, end = PADDING[dtype]
        data[start:end] = bytes(end - start)
    if VALUE_SIZE[dtype] == 40:
        for start in range(VALUE_OFFSET[dtype], len(data), 40):
            data[start : start + 40] = data[start : start + 40].partition(b"\0")[0].ljust(40, b"\0")
    return bytes(data)


def essence(message):
    command, dtype, count, status, _, payload = message
    return command, dtype, count, status, len(payload), meaning(dtype, count, payload)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("differential"))
    ioc = site.ioc(DATABASE)
    yield site, ioc, site.gateway(ioc)
    site.close()


@pytest.mark.parametrize("name", FIELDS)
def test_every_type_read_and_monitored_equals_the_direct_result(shared, name):
    site, ioc, gateway = shared
    # The second client of the gateway joins the subscriptions of the first.
    circuits = [site.connect(ioc), site.connect(gateway), site.connect(gateway)]
    channels = [circuit.open(name) for circuit in circuits]
    assert len({channel[2:] for channel in channels}) == 1
    for dtype in range(39):
        for count in sorted({0, 1, channels[0].count}):
            reads, events = [], []
            for circuit, channel in zip(circuits, channels, strict=True):
                reads.append(essence(circuit.read(channel, dtype, count)))
                events.append(essence(circuit.answer(circuit.subscribe(channel, dtype, count))))
            assert reads[0] == reads[1] == reads[2], (dtype, count)
            assert events[0] == events[1] == events[2], (dtype, count)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", [5]),
        ("enum", [2]),
        ("string", [12]),
        ("array", [9, 8, 7]),
        ("array", []),
        ("empty", [4]),
    ],
)
def test_an_update_of_every_type_equals_the_direct_one(client, direct, name, values):
    watched = []
    for circuit in (direct, client):
        channel = circuit.open(name)
        numbers = [circuit.subscribe(channel, dtype, 0) for dtype in range(39)]
        for number in numbers:
            circuit.answer(number)
        watched.append((circuit, numbers))
    assert direct.put(direct.open(name), *values) == ca.NORMAL
    wanted, got = (
        [essence(each.answer(number)) for number in numbers] for each, numbers in watched
    )
    assert got == wanted


def test_libca_sees_the_same_for_every_type(shared):
    site, ioc, gateway = shared

    def dump(server):
        variables = {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{server.port}"}
        process = site.client_script("libca_dump.py", *FIELDS, variables=variables)
        results = {}
        for number in range(len(FIELDS)):
            process.wait_for("finished", times=number + 1)
            results |= json.loads(process.lines_with("finished")[number].removesuffix("finished"))
        return {
            key: (status, count, meaning(int(key.split()[1]), count, bytes.fromhex(data)))
            for key, (status, count, data) in results.items()
        }

    wanted = dump(ioc)
    assert len(wanted) > len(FIELDS) * 39 * 3
    assert dump(gateway) == wanted


@pytest.mark.parametrize("library", ["pyepics", "aioca", "caproto"])
def test_a_client_library_reads_writes_and_monitors(site, gateway, library):
    variables = {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{gateway.port}"}
    process = site.client_script("library_client.py", library, variables=variables)
    process.wait_for("finished")
    assert json.loads(process.lines_with('{"updates"')[0]) == {
        "updates": [0, 7],
        "enum": "Standby",
        "array": [1.5, -2, 300000, 4, 5],
        "units": "mm",
        "long": "This text is a good deal longer than the forty bytes of a DBR_STRING.",
    }


def test_a_large_array_passes_whole_in_both_directions(client, direct):
    values = range(250_000)
    image = client.open("image")
    subscription = client.subscribe(image, count=0)
    client.answer(subscription)
    assert client.put(image, *values) == ca.NORMAL
    wanted = ca.doubles(*values)
    assert direct.read(direct.open("image"), count=0).payload == wanted
    assert client.read(image, count=0).payload == wanted
    assert client.answer(subscription).payload == wanted


def test_a_long_name_with_a_filter_connects(client):
    name = 'array.{"arr":' + " " * 950 + '{"s":2}}'
    assert client.read(client.open(name), count=0).payload == ca.doubles(300000, 4, 5)


@pytest.mark.parametrize("command", [ca.WRITE, ca.WRITE_NOTIFY])
@pytest.mark.parametrize(("name", "text"), [("x", b"not a number\0"), ("x.NAME", b"read-only\0")])
def test_a_failed_write_gives_the_error_of_the_ioc(client, direct, command, name, text):
    def attempt(circuit):
        channel = circuit.open(name)
        reply = circuit.answer(circuit.request(command, channel, ca.STRING, 1, text))
        if reply.command != ca.ERROR:
            return reply[:4]
        assert reply.p1 == channel.cid
        assert reply.payload[8:12] == channel.sid.to_bytes(4)
        return reply.p2, reply.payload[:2], reply.payload[16:].partition(b"\0")[0]

    assert attempt(client) == attempt(direct)


def test_the_old_read_command_and_read_sync_work_as_at_the_ioc(client, direct):
    for circuit in (direct, client):
        channel = circuit.open("ao")
        circuit.inbox.clear()
        circuit.request(ca.READ, channel)
        circuit.send(ca.READ_SYNC)
        reply, sync = circuit.receive(), circuit.receive()
        assert (reply.command, reply.p1, reply.number) == (ca.READ, channel.cid, 3.25)
        assert sync.command == ca.READ_SYNC


def test_an_alarm_is_acknowledged_through_the_gateway(client, direct):
    def acknowledgement(circuit):
        return circuit.read(circuit.open("ao"), ca.STSACK_STRING).payload[4:8]

    assert acknowledgement(client) == bytes([0, 1, 0, 1])
    channel = client.open("ao")
    client.request(ca.WRITE, channel, ca.PUT_ACKS, 1, (1).to_bytes(2))
    client.request(ca.WRITE, channel, ca.PUT_ACKT, 1, (0).to_bytes(2))
    assert acknowledgement(client) == acknowledgement(direct) == bytes(4)


def test_clear_and_cancel_are_confirmed_as_at_the_ioc(client, direct):
    for circuit in (direct, client):
        channel = circuit.open("array")
        number = circuit.subscribe(channel, count=2)
        circuit.answer(number)
        circuit.send(ca.EVENT_CANCEL, ca.DOUBLE, 2, channel.sid, number)
        assert circuit.answer(number) == (ca.EVENT_ADD, ca.DOUBLE, 2, channel.sid, number, b"")
        assert circuit.clear(channel) == (ca.CLEAR_CHANNEL, 0, 0, channel.sid, channel.cid, b"")
