import dataclasses
import hmac
import itertools
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cagw.rmt.core.heartbeat import MAGIC, MAX_DATAGRAM, Path, Standing, seal, unseal
from cagw.rmt.core.machine import Health, State
from cagw.rmt.core.partner_watch import PartnerWatch, Verdict

KEY = b"k" * 32
MASTER = Standing(state=State.MASTER, health=Health.FIT, term=1, running=True)
SLAVE = Standing(state=State.SLAVE, health=Health.FIT, term=1, running=False)
nonces = itertools.count(2**62)


def watch(node):
    return PartnerWatch(node, "b" if node == "a" else "a", 0.3, lambda: next(nonces))


def beat(sender, now, standing=MASTER, path=Path.PUBLIC):
    return next(each for each in sender.heartbeats(standing, now) if each.path is path)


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
    recording = [
        {each.path: each for each in a.heartbeats(MASTER, step / 20)} for step in range(1, 21)
    ]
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


def test_heartbeats_that_lay_in_a_queue_do_not_end_a_silence():
    a, b = introduce(watch("a"), watch("b"))
    queued = [each for now in (0.05, 0.1) for each in a.heartbeats(MASTER, now)]
    for path, now in ((Path.PUBLIC, 2.0), (Path.PRIVATE, 2.2)):
        assert {b.receive(path, each, now) for each in queued} == {Verdict.STALE}
    assert b.standing(2.2) is None
    assert b.receive(Path.PUBLIC, beat(a, 2.25, SLAVE), 2.25) is Verdict.ACCEPTED


def test_one_that_is_only_a_little_late_ends_the_silence_but_not_a_presumption():
    a, b = introduce(watch("a"), watch("b"))
    b.presume_lost(0.06)
    assert b.receive(Path.PUBLIC, beat(a, 0.25), 0.35) is Verdict.ACCEPTED
    assert b.is_presumed_lost(0.35)
    a.receive(Path.PUBLIC, beat(b, 0.36), 0.36)
    b.receive(Path.PUBLIC, beat(a, 0.37), 0.37)
    assert not b.is_presumed_lost(0.37)


def test_nor_do_those_from_a_second_queue():
    a, b = introduce(watch("a"), watch("b"))
    for sent, now in ((0.05, 2.0), (1.0, 9.0)):
        assert b.receive(Path.PUBLIC, beat(a, sent), now) is Verdict.STALE


def test_a_partner_whose_clock_stood_still_is_soon_believed_again():
    a, b = introduce(watch("a"), watch("b"))
    verdicts = [b.receive(Path.PUBLIC, beat(a, step / 10), 60 + step / 10) for step in (1, 2, 3, 4)]
    assert verdicts == [Verdict.STALE] * 2 + [Verdict.ACCEPTED] * 2


def test_another_key_is_not_believed():
    assert unseal(seal(beat(watch("a"), 0), b"x" * 32), KEY) is None


@given(st.integers(0, 10**4), st.integers(1, 255), st.binary())
def test_a_garbled_heartbeat_is_not_believed(place, flip, noise):
    sound = beat(watch("a"), 1)
    datagram = bytearray(seal(sound, KEY))
    assert unseal(bytes(datagram), KEY) == sound
    datagram[place % len(datagram)] ^= flip
    assert unseal(bytes(datagram), KEY) is unseal(noise, KEY) is None


@pytest.mark.parametrize("character", ["x", "\N{GRINNING FACE}", "\x01"])
def test_the_longest_heartbeat_fits_one_ethernet_frame(character):
    sender = PartnerWatch("n" * 64, "b", 0.3, lambda: 2**63)
    digests = {f"[table number {number}]": "0" * 8 for number in range(10)}
    standing = dataclasses.replace(MASTER, fault=character * 100, digests=digests)
    assert len(seal(beat(sender, 1234567.123456789, standing), KEY)) <= min(MAX_DATAGRAM, 1472)


OLDEST = {
    "node": "a",
    "path": "public",
    "session": 1,
    "sent": 2.0,
    "challenge": 3,
    "answer": 4,
    "heard_session": 5,
    "heard": 6.0,
    "standing": {"state": "MASTER", "health": 40, "term": 1, "running": True},
}


def signed(content):
    body = MAGIC + json.dumps(content).encode()
    return body + hmac.digest(KEY, body, "sha256")


def test_an_older_release_with_fewer_fields_is_understood():
    assert unseal(signed(OLDEST), KEY).standing == MASTER


def test_a_newer_release_with_more_fields_and_healths_is_understood():
    newer = OLDEST | {"colour": [1], "standing": OLDEST["standing"] | {"health": 35, "mood": {}}}
    assert unseal(signed(newer), KEY).standing.health is Health.DEGRADED


@pytest.mark.parametrize("time", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("name", ["sent", "heard"])
def test_a_time_that_is_not_finite_is_not_believed(name, time):
    assert unseal(signed(OLDEST | {name: time}), KEY) is None
