import psutil

from rig import client as ca
from rig.processes import wait_until
from rig.scripted import ScriptedServer


def watch(circuit, name, **options):
    number = circuit.subscribe(circuit.open(name), **options)
    return number, circuit.answer(number)


def test_fifty_clients_on_one_pv_make_one_subscription_at_the_ioc(site, ioc, gateway):
    clients = [site.connect(gateway) for _ in range(50)]
    numbers = [watch(client, "x")[0] for client in clients]
    assert ioc.channels() == [("x", 1)]
    ioc.shell("dbpf x 4")
    assert {each.answer(number).number for each, number in zip(clients, numbers, strict=True)} == {
        4
    }
    for client in clients:
        client.close()
    wait_until(lambda: ioc.channels() == [("x", 0)])


def test_type_count_and_mask_each_make_a_subscription_of_their_own(ioc, client):
    for options in ({}, {}, {"dtype": ca.LONG}, {"count": 2}, {"mask": ca.LOG}, {"mask": ca.LOG}):
        watch(client, "array", **options)
    assert ioc.channels() == [("array", 4)]


def test_each_mask_gets_only_its_own_events(client):
    masks = (ca.VALUE, ca.LOG, ca.ALARM, ca.PROPERTY)
    value, log, alarm, prop = (watch(client, "deadband", mask=mask)[0] for mask in masks)
    pv = client.open("deadband")
    for step in (20, 25, 200):
        client.put(pv, step)
    client.put(client.open("deadband.HOPR"), 50)
    client.put(pv, 400)
    client.put(client.open("deadband.HSV"), 1)
    assert client.numbers_until(value, 400) == [20, 200, 400]
    assert client.numbers_until(log, 400) == [200, 400]
    assert client.answer(prop).number == 200
    assert client.answer(alarm).number == 400


def test_a_client_that_joins_gets_the_current_value_not_the_last_event(site, gateway, client):
    first, _ = watch(client, "deadband")
    pv = client.open("deadband")
    client.put(pv, 5)
    late = site.connect(gateway)
    second, event = watch(late, "deadband")
    assert event.number == 5
    client.put(pv, 50)
    assert client.answer(first).number == late.answer(second).number == 50


def test_clients_that_subscribe_together_get_the_first_value_once(client):
    pv = client.open("x")
    payload = ca.mask_payload(ca.VALUE)
    client.sock.sendall(
        b"".join(ca.pack(ca.EVENT_ADD, ca.DOUBLE, 1, pv.sid, n, payload) for n in (1, 2))
    )
    assert client.answer(1).number == client.answer(2).number == 0
    client.put(pv, 9)
    assert client.answer(1).number == client.answer(2).number == 9


def test_an_event_older_than_the_first_value_is_not_sent_after_it(site):
    def timed(command, number, seconds):
        value = bytes(4) + seconds.to_bytes(4) + bytes(8) + ca.doubles(seconds)
        return ca.pack(command, ca.TIME_DOUBLE, 1, ca.NORMAL, number, value)

    subscriptions = []

    def overtaking_read(message):
        if message.command == ca.EVENT_ADD:
            subscriptions.append(message.p2)
            return timed(ca.EVENT_ADD, message.p2, 1)
        if message.command == ca.READ_NOTIFY:
            events = [timed(ca.EVENT_ADD, subscriptions[0], seconds) for seconds in (2, 4)]
            return timed(ca.READ_NOTIFY, message.p2, 3) + b"".join(events)
        return None

    client = site.connect(site.gateway(site.keep(ScriptedServer(site.port(), 13, overtaking_read))))
    first, _ = watch(client, "pv", dtype=ca.TIME_DOUBLE)
    second, event = watch(client, "pv", dtype=ca.TIME_DOUBLE)
    assert [event.number, *client.numbers_until(second, 4)] == [3, 4]
    assert client.numbers_until(first, 4) == [2, 4]


def test_subscriptions_of_different_types_do_not_share_the_memory_of_a_filter(site, ioc, gateway):
    name = 'x.{"dbnd":{"abs":5}}'
    one, other = site.connect(gateway), site.connect(gateway)
    plain, timed = watch(one, name)[0], watch(other, name, dtype=ca.TIME_DOUBLE)[0]
    pv = one.open("x")
    for step in (10, 12, 20):
        one.put(pv, step)
    assert one.numbers_until(plain, 20) == other.numbers_until(timed, 20) == [10, 20]
    one.close()
    other.close()
    wait_until(lambda: ioc.channels() == [("x", 0), (name, 0)])


def test_with_events_off_a_client_gets_the_newest_of_each_subscription(site, gateway, client):
    other = site.connect(gateway)
    x, y, every = watch(client, "x")[0], watch(client, "y")[0], watch(other, "x")[0]
    last = watch(other, "y")[0]
    client.send(ca.EVENTS_OFF)
    client.echo()
    pv = other.open("x")
    for step in range(1, 21):
        other.put(pv, step)
        assert other.answer(every).number == step
    other.put(other.open("y"), 7)
    other.answer(last)
    assert client.read(client.open("x")).number == 20
    assert [each for each in client.inbox if each.command == ca.EVENT_ADD] == []
    client.send(ca.EVENTS_ON)
    assert (client.answer(x).number, client.answer(y).number) == (20, 7)


def test_a_held_event_is_not_sent_after_its_subscription_is_cancelled(site, gateway, client):
    other = site.connect(gateway)
    pv = client.open("x")
    number, witness = client.subscribe(pv), watch(other, "x")[0]
    client.answer(number)
    client.send(ca.EVENTS_OFF)
    client.put(pv, 1)
    other.answer(witness)
    client.send(ca.EVENT_CANCEL, ca.DOUBLE, 1, pv.sid, number)
    client.send(ca.EVENTS_ON)
    client.echo()
    assert [each.payload for each in client.inbox if each.command == ca.EVENT_ADD] == [b""]


def test_a_client_that_stops_reading_slows_nobody_and_ends_with_the_newest(site, gateway, client):
    stuck = site.connect(gateway, receive_buffer=65536)
    stuck_number, _ = watch(stuck, "image", count=0)
    number, _ = watch(client, "image", count=0)
    image, padding = client.open("image"), bytes(8 * 249_999)
    memory = psutil.Process(gateway.process.popen.pid)
    before = memory.memory_info().rss
    for frame in range(1, 101):
        client.request(ca.WRITE, image, ca.DOUBLE, 250_000, ca.doubles(frame) + padding)
        assert client.answer(number).number == frame
    # 200 MB were meant for it.
    assert memory.memory_info().rss - before < 60e6
    frames = stuck.numbers_until(stuck_number, 100)
    assert frames == sorted(frames)
    assert len(frames) < 12


def test_large_arrays_have_a_circuit_of_their_own(ioc, client):
    for name in ("x", "array", "image"):
        watch(client, name)
    assert sorted(map(sorted, ioc.circuits())) == [[("array", 1), ("x", 1)], [("image", 1)]]


def test_a_write_right_behind_two_new_subscriptions_reaches_both(client):
    pv, mask = client.open("array"), ca.mask_payload(ca.VALUE)
    for value in range(10, 40):
        numbers = (2 * value, 2 * value + 1)
        requests = [ca.pack(ca.EVENT_ADD, ca.TIME_DOUBLE, 1, pv.sid, n, mask) for n in numbers]
        write = ca.pack(ca.WRITE, ca.DOUBLE, 1, pv.sid, pv.cid, ca.doubles(value))
        client.sock.sendall(b"".join(requests) + write)
        for number in numbers:
            assert client.numbers_until(number, value)[-1] == value
        for number in numbers:
            client.send(ca.EVENT_CANCEL, ca.TIME_DOUBLE, 1, pv.sid, number)


def test_braces_in_a_record_name_are_no_filter(site):
    ioc = site.ioc('record(ao, "XF{Tbl}Mtr") {}')
    watch(site.connect(site.gateway(ioc)), "XF{Tbl}Mtr")
    assert ioc.channels() == [("XF{Tbl}Mtr", 1)]


def test_a_client_that_is_busy_with_an_array_misses_no_scalar(site, gateway, client):
    busy = site.connect(gateway, receive_buffer=65536)
    number, witness = watch(busy, "x")[0], watch(client, "x")[0]
    for _ in range(7):
        watch(busy, "image", count=0)
    image, pv = client.open("image"), client.open("x")
    frame = watch(client, "image", count=0)[0]
    client.put(image, *range(250_000))
    client.answer(frame)
    for step in range(1, 51):
        client.put(pv, step)
        client.answer(witness)
    assert busy.numbers_until(number, 50) == list(range(1, 51))


def test_a_client_that_joins_before_the_first_event_never_goes_backwards(site):
    """The IOC answers a read with a later value while the first event is still in its queue."""
    queued = []

    def respond(message):
        if message.command == ca.EVENT_ADD:
            queued.append(message.p2)
            return b""
        if message.command == ca.READ_NOTIFY:
            return ca.pack(ca.READ_NOTIFY, ca.DOUBLE, 1, ca.NORMAL, message.p2, ca.doubles(2))
        if message.command == ca.WRITE:
            events = [ca.doubles(value) for value in (1, 2, 3)]
            return b"".join(
                ca.pack(ca.EVENT_ADD, ca.DOUBLE, 1, ca.NORMAL, queued[0], it) for it in events
            )
        return None

    gateway = site.gateway(site.keep(ScriptedServer(site.port(), respond=respond)))
    first, second = site.connect(gateway), site.connect(gateway)
    pv = first.open("x")
    first.subscribe(pv)
    first.echo()
    number = second.subscribe(second.open("x"))
    second.echo()
    first.write(pv, 3)
    assert second.numbers_until(number, 3) == [1, 2, 3]
