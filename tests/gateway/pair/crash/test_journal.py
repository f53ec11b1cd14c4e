import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cagw.ca.addresses import Address
from cagw.ca.wire import Header
from cagw.gateway.pair.circuits.circuit_state import ChannelState, CircuitState
from cagw.gateway.pair.crash.journal import Journal
from cagw.gateway.pair.crash.records import Circuit, Op, Snapshot, frame, record
from cagw.rmt.ipc.tcp_state import TcpState, Window
from rig import client as ca

ADDRESS = "192.0.2.21"


def client(port):
    return Address("192.0.2.50", port)


def opening(port):
    return record(Op.OPEN, port, Circuit(ADDRESS, client(port)).packed())


def protecting(channels=(), echoes=0):
    journal = Journal()
    state = CircuitState(
        client(1), 13, 0, b"", b"", True, False, 0, dict(channels), [], [], b"", b"", echoes
    )
    tcp = TcpState(client(1), 1448, 7, 7, True, 0, Window(*[0] * 5), 0, 0)
    snapshot = Snapshot(tcp=tcp, state=state, consumed=0, produced=0).model_dump_json().encode()
    journal.apply(frame([], [opening(1), record(Op.SNAPSHOT, 1, snapshot)]), 0)
    return journal


@given(st.lists(st.tuples(st.sets(st.integers(1, 9)), st.booleans()), min_size=1))
def test_the_partner_knows_the_open_circuits_after_any_changes_and_breaks(history):
    journal, told = Journal(), set()
    for current, is_new_connection in history:
        if is_new_connection:
            journal.start_afresh(0)
            told = set()
        changes = [opening(it) if it in current else record(Op.CLOSE, it) for it in told ^ current]
        journal.apply(frame([], changes), 0)
        told = current
    assert {peer.port for peer, _ in journal.take_open(ADDRESS)} == told
    assert not list(journal.take_open(ADDRESS))


@pytest.mark.parametrize(("now", "remembered"), [(1, [client(1)]), (100, [])])
def test_a_circuit_that_has_only_just_closed_is_reset_too(now, remembered):
    journal = Journal()
    journal.apply(frame([], [opening(1), record(Op.CLOSE, 1)]), 0)
    journal.prune(now)
    assert (journal.take_closed("192.0.2.22"), journal.take_closed(ADDRESS)) == ([], remembered)


def test_of_the_old_ends_only_the_last_is_kept():
    journal = protecting()
    for now in range(1, 10):
        journal.apply(frame([1, 16 * now], []), now)
        journal.prune(now)
    ((_, (_, ledger)),) = journal.take_open(ADDRESS)
    assert ledger.boundaries == {96, 112, 128, 144}


def test_the_replica_follows_channels_and_subscriptions():
    journal = protecting()
    records = [record(Op.REQUEST, 1, ca.pack(ca.CLIENT_NAME, payload=b"alice\0"))]
    for cid in (1, 2, 3, 4):
        records.append(record(Op.REQUEST, 1, ca.pack(ca.CREATE_CHAN, 0, 0, cid, 13, b"x\0")))
    for cid in (1, 2, 3):
        records.append(record(Op.REPLY, 1, ca.pack(ca.ACCESS_RIGHTS, 0, 0, cid, 3)))
        records.append(record(Op.REPLY, 1, ca.pack(ca.CREATE_CHAN, 6, 1, cid, 10 + cid)))
    for op, message in [
        (Op.REQUEST, ca.pack(ca.EVENT_ADD, 6, 1, 11, 7, ca.mask_payload(5))),
        (Op.REQUEST, ca.pack(ca.EVENT_ADD, 6, 1, 11, 8, ca.mask_payload(5))),
        (Op.REQUEST, ca.pack(ca.EVENT_CANCEL, 6, 1, 11, 7)),
        (Op.REQUEST, ca.pack(ca.CLEAR_CHANNEL, 0, 0, 12, 2)),
        (Op.REPLY, ca.pack(ca.SERVER_DISCONN, 0, 0, 3)),
        (Op.REPLY, ca.pack(ca.ACCESS_RIGHTS, 0, 0, 1, 1)),
        (Op.REQUEST, ca.pack(ca.EVENTS_OFF)),
        (Op.REQUEST, ca.pack(ca.ECHO)),
    ]:
        records.append(record(op, 1, message))
    journal.apply(frame([], records), 0)
    ((_, (replica, _)),) = journal.take_open(ADDRESS)
    state = replica.state_at(0)
    assert {sid: (it.rights, it.subscriptions) for sid, it in state.channels.items()} == {
        11: (1, {8: (6, 1, 5)})
    }
    assert (state.user, state.last_sid, state.events_on) == (b"alice", 13, False)
    assert (state.opening, state.unparsed_input) == ([(4, b"x")], ca.pack(ca.ECHO))


def test_a_sid_that_is_given_twice_confuses_the_replica_and_breaks_nothing():
    journal, records = protecting(), []
    for cid in (1, 2):
        records += [
            record(Op.REQUEST, 1, ca.pack(ca.CREATE_CHAN, 0, 0, cid, 13, b"x\0")),
            record(Op.REPLY, 1, ca.pack(ca.ACCESS_RIGHTS, 0, 0, cid, 3)),
            record(Op.REPLY, 1, ca.pack(ca.CREATE_CHAN, 6, 1, cid, 11)),
            record(Op.REQUEST, 1, ca.pack(ca.READ_NOTIFY, 6, 1, 11, cid)),
        ]
    records.append(record(Op.REPLY, 1, ca.pack(ca.READ_NOTIFY, 6, 1, ca.NORMAL, 1)))
    journal.apply(frame([], records), 0)
    ((_, (_, ledger)),) = journal.take_open(ADDRESS)
    assert ledger.is_confused


@pytest.mark.parametrize(("dtype", "sid"), [(6, 12), (2**16, 11)])
def test_a_snapshot_with_an_impossible_request_is_refused_when_it_comes(dtype, sid):
    request = Header(ca.READ_NOTIFY, 0, dtype, 1, sid, 1)
    with pytest.raises(ValueError, match="cannot be read"):
        protecting({11: ChannelState(b"x", 1, 3, 6, 1, {}, [request])})


def test_an_old_clients_read_is_not_asked_again_after_its_sync_has_been_answered():
    reads = [Header(command, 0, 6, 1, 11, 1) for command in (ca.READ, ca.READ_NOTIFY)]
    journal = protecting({11: ChannelState(b"x", 1, 3, 6, 1, {}, reads)})
    sync = ca.pack(ca.READ_SYNC)
    journal.apply(frame([], [record(Op.REQUEST, 1, sync), record(Op.REPLY, 1, sync)]), 0)
    ((_, replica),) = journal.replicas()
    assert replica.state_at(0).unparsed_input == ca.pack(ca.READ_NOTIFY, 6, 1, 11, 1)


def test_an_echo_that_was_open_at_the_snapshot_is_asked_again_unless_it_has_been_answered():
    journal = protecting(echoes=2)
    journal.apply(frame([], [record(Op.REPLY, 1, ca.pack(ca.ECHO))]), 0)
    ((_, replica),) = journal.replicas()
    state = replica.state_at(0)
    assert (state.unparsed_input, state.open_echoes) == (ca.pack(ca.ECHO), 0)


def test_the_loss_of_an_unknown_channel_costs_no_other():
    journal = protecting({0: ChannelState(b"x", 1, 3, 6, 1, {}, [])})
    replies = [ca.pack(ca.SERVER_DISCONN, 0, 0, 2), ca.pack(ca.ACCESS_RIGHTS, 0, 0, 1, 1)]
    journal.apply(frame([], [record(Op.REPLY, 1, each) for each in replies]), 0)
    ((_, replica),) = journal.replicas()
    assert replica.channels[0].rights == 1


small = st.integers(0, 2)
messages = st.builds(
    ca.pack, st.integers(0, 27), small, small, small, small, st.binary(max_size=24)
)


@given(st.lists(st.builds(record, st.integers(0, 22), small, messages | st.binary())), st.binary())
def test_any_frame_is_read_or_refused(records, rest):
    journal = protecting()
    with contextlib.suppress(ValueError):
        journal.apply(frame([], records) + rest, 0)
    assert all(known[0].state_at(0) for _, known in journal.take_open(ADDRESS) if known)
