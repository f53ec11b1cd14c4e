"""What the peers of a `World` do, as an input chooses."""

import contextlib
import socket

from cagw.ca import dbr
from cagw.policy.engine import Policy
from fuzz.world import ACCESS, NAMES, PVLISTS
from rig import client as ca

TYPES = [6, 6, 6, 20, 20, 0, 4, 3, 31, 34, 35, 37, 38]
COUNTS = [1, 1, 1, 0, 0, 2, 300, 3000, 3001]
EDGES = [0, 1, 2, 3, 8, 12, 13, 39, 100, 3000, 16384, 16392, 0xFFFE, 0xFFFF, 2**31, 2**32 - 1]
_USUAL = [ca.EVENT_ADD] * 3 + [ca.READ_NOTIFY, ca.WRITE, ca.WRITE_NOTIFY] * 2 + [ca.EVENT_CANCEL]
_OTHER = [ca.READ, ca.CLEAR_CHANNEL, ca.ECHO, ca.READ_SYNC, ca.EVENTS_OFF, ca.EVENTS_ON, ca.SEARCH]
_OTHER += [ca.VERSION, ca.CLIENT_NAME, ca.HOST_NAME]


def distorted(choices, message):
    """With another field or payload, and now and then a wrong size or damaged bytes."""
    fields, size = list(message), None
    match place := choices.below(9):
        case 0:
            fields[0] = choices.below(29)
        case 1:
            fields[1] = choices.below(41)
        case 2 | 3 | 4:
            fields[place] = choices.pick([*EDGES, *range(12), *range(100, 108)])
        case 5:
            fields[5] = choices.take(choices.below(20)).ljust(choices.pick([0, 0, 600, 20000]))
        case 6 if choices.rarely(3):
            size = choices.pick(EDGES)
        case 7 if choices.rarely(3):
            return choices.damage(ca.pack(*fields))
    return ca.pack(*fields, size)


def request(choices, client):
    command, sid = choices.pick(_USUAL * 3 + _OTHER), choices.pick([*client.cids] or [1])
    dtype, count, payload = choices.pick(TYPES), choices.pick(COUNTS), b""
    if command == ca.EVENT_ADD:
        payload = ca.mask_payload(choices.pick([5, 5, 5, 8, 16]))
    elif command in (ca.WRITE, ca.WRITE_NOTIFY):
        count = count if dbr.size_of(dtype, count) < 16384 or choices.rarely(3) else 1
        payload = choices.take(2).ljust(dbr.size_of(dtype, count), b"\0")
    elif command == ca.SEARCH:
        dtype, payload = choices.pick([5, 10]), choices.pick(NAMES) + b"\0"
    elif command == ca.VERSION:
        count = choices.pick([13, 11, 8])
    elif command in (ca.CLIENT_NAME, ca.HOST_NAME):
        payload = choices.take(4)
    return ca.Message(command, dtype, count, sid, sid * 4 + choices.below(3), payload)


def client_step(choices, client):
    match choices.below(32):
        case 0 | 1 | 2:
            client.create(choices.pick(NAMES), choices.pick([13, 13, 13, 8]))
        case 3:
            client.is_orderly = False
            client.unsent += distorted(choices, request(choices, client))
        case 4:
            client.is_reading ^= True
        case 5 if choices.rarely(2):
            client.write()
            client.close()
        case 5:
            client.write()
            with contextlib.suppress(OSError):
                client.sock.shutdown(socket.SHUT_WR)
        case _:
            client.unsent += ca.pack(*request(choices, client))


def ioc_step(choices, world, ioc):
    """What a sound IOC may do at any time."""
    match choices.below(16):
        case 0:
            ioc.is_reading ^= True
        case 1 | 2:
            ioc.is_working ^= True
        case 3 if choices.rarely(2):
            ioc.close()
        case 4 if ioc.channels:
            ioc.gone.add(sid := choices.pick([*ioc.channels]))
            ioc.say(ca.SERVER_DISCONN, 0, 0, ioc.drop_channel(sid))
        case 5 if ioc.channels:
            _, cid = choices.pick([*ioc.channels.values()])
            ioc.say(ca.ACCESS_RIGHTS, 0, 0, cid, choices.below(4))
        case 6 | 7 | 8:
            ioc.finish_puts()
        case _:
            world.permit = choices.below(2)
            for monitor in ioc.monitors.values():
                ioc.send_value(monitor)


def lie(choices, world, ioc):
    world.is_truthful = False
    match choices.below(4):
        case 0:
            ioc.refuse(choices.pick(ioc.history))
        case 1:
            ioc.unsent += distorted(choices, choices.pick(ioc.history))
        case _:
            world.make_pass()
            ioc.read()
            start = len(ioc.unsent)
            ioc.work()
            replies = ca.unpack_all(ioc.unsent[start:])
            ioc.unsent[start:] = b"".join(distorted(choices, each) for each in replies)


def converse(choices, world, lies, watch=lambda client: None):
    def newcomer():
        watch(client := world.add_client())
        client.unsent += ca.pack(ca.CLIENT_NAME, payload=choices.take(2))
        for name in (b"x", choices.pick(NAMES), choices.pick(NAMES)):
            client.create(name)
        return client

    clients = [newcomer(), newcomer()]
    if not choices.rarely(4):
        world.settle()
    while choices:
        step, place = choices.below(16), choices.below(2)
        if not clients[place].is_open:
            clients[place] = newcomer()
            world.settle()
        peer, iocs = clients[place], [ioc for ioc in world.iocs if ioc.is_open]
        if step < 9 or not iocs:
            client_step(choices, peer)
        elif step < 12 and lies:
            lie(choices, world, peer := choices.pick(iocs))
        elif step < 15:
            ioc_step(choices, world, peer := choices.pick(iocs))
        elif choices.rarely(4):
            policy = Policy(choices.pick(PVLISTS), ACCESS)
            world.worker._keeper._introduce(policy)
            world.worker.guard.enforce(policy, lambda dropped: None)
        else:
            world.wait(choices.pick([0.3, 0.3, 1.1, 2.1, 6, 61]))
        match choices.below(6):
            case 0 | 1:
                world.settle()
            case 2 | 3:
                peer.write(choices.below(64) if choices.rarely(2) else None)
                world.make_pass()
