import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cagw.rmt.heartbeat import MAX_DATAGRAM, PartnerWatch, Path, Standing, Verdict
from cagw.rmt.machine import Health, State

KEY = b"k" * 32
MASTER = Standing(state=State.MASTER, health=Health.FIT, term=1, running=True)
SLAVE = Standing(state=State.SLAVE, health=Health.FIT, term=1, running=False)
nonces = itertools.count(2**62)


def watch(node, key=KEY):
    return PartnerWatch(node, "b" if node == "a" else "a", key, 0.3, lambda: next(nonces))


def beat(sender, now, standing=MASTER, path=Path.PUBLIC):
    return sender.heartbeats(standing, now)[path]


def introduce(a, b, now=0.0):
    for _ in range(2):
        b.receive(Path.PUBLIC, beat(a, now), now)
        a.receive(Path.PUBLIC, beat(b, now, SLAVE), now)
    assert (a.standing(now), b.standing(now)) == (SLAVE, MASTER)
    return a, b


def test_a_partner_is_believed_only_once_it_has_answered_a_challenge():
    a, b = watch("a"), watch("b")
    assert b.receive(Path.PUBLIC, beat(a, 0), 0) is Verdict.STRANGER
    assert b.partner(0) is None
    introduce(a, b)


def test_a_recording_does_not_keep_a_dead_partner_alive():
    a, b = introduce(watch("a"), watch("b"))
    recording = [a.heartbeats(MASTER, step / 20) for step in range(1, 21)]
    for step, datagrams in enumerate(recording, 1):
        b.receive(Path.PUBLIC, datagrams[Path.PUBLIC], step / 20)
    # The copies for the private path were never delivered, and are as useless.
    for datagrams in recording:
        for path, datagram in datagrams.items():
            b.receive(path, datagram, 1.29)
    assert b.partner(1.31) is None


def test_a_recording_of_an_earlier_run_changes_nothing():
    old, b = watch("a"), watch("b")
    old.receive(Path.PUBLIC, beat(b, 0), 0)
    recording = beat(old, 100, SLAVE)
    assert b.receive(Path.PUBLIC, recording, 0) is Verdict.ACCEPTED
    introduce(watch("a"), b, now=1)
    assert b.receive(Path.PUBLIC, recording, 1.1) is Verdict.STRANGER
    assert b.standing(1.1) == MASTER
    assert watch("b").receive(Path.PUBLIC, recording, 0) is Verdict.STRANGER


def test_a_heartbeat_counts_neither_reflected_nor_on_the_other_path():
    a, b = introduce(watch("a"), watch("b"))
    datagram = beat(a, 0.1)
    assert a.receive(Path.PUBLIC, datagram, 0.1) is Verdict.STALE
    assert b.receive(Path.PRIVATE, datagram, 0.1) is Verdict.STALE
    assert not b.hears(Path.PRIVATE, 0.1)


def test_a_heartbeat_that_was_overtaken_does_not_undo_the_later_one():
    a, b = introduce(watch("a"), watch("b"))
    early, late = beat(a, 0.1, MASTER, Path.PRIVATE), beat(a, 0.15, SLAVE)
    b.receive(Path.PUBLIC, late, 0.16)
    b.receive(Path.PRIVATE, early, 0.17)
    assert b.standing(0.2) == SLAVE
    assert b.hears(Path.PRIVATE, 0.2)


def test_another_key_is_not_believed():
    assert watch("b").receive(Path.PUBLIC, beat(watch("a", b"x" * 32), 0), 0) is Verdict.UNSIGNED


@given(st.integers(0, 10**4), st.integers(1, 255), st.binary())
def test_a_garbled_heartbeat_is_not_believed(place, flip, noise):
    a, b = introduce(watch("a"), watch("b"))
    datagram = bytearray(beat(a, 1))
    datagram[place % len(datagram)] ^= flip
    for garbled in (bytes(datagram), noise):
        assert b.receive(Path.PUBLIC, garbled, 1) is Verdict.UNSIGNED
    assert b.partner(1) is None


@pytest.mark.parametrize("character", ["x", "\N{GRINNING FACE}", "\x01"])
def test_the_longest_heartbeat_fits_a_datagram(character):
    sender = PartnerWatch("n" * 64, "b", KEY, 0.3, lambda: 2**63)
    standing = MASTER.model_copy(update={"fault": character * 120})
    assert len(beat(sender, 1234567.123456789, standing)) <= MAX_DATAGRAM
