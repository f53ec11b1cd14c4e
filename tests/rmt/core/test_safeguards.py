"""The arbiter and the fence, in the simulation."""

from functools import partial

import pytest

from cagw.lab.simulation.arbiter import Arbiter
from cagw.lab.simulation.checker import check_schedules
from cagw.lab.simulation.model import Simulation
from cagw.rmt.core.arbitration import Arbitration
from cagw.rmt.core.fencing import Fencing
from cagw.rmt.core.machine import Health, decide

WHOLE = {"a": ["MASTER"], "b": ["SLAVE"]}


def whole(arbiter=True, fencing=None, has_addresses=True, seed=0):
    options = {"arbiter": Arbiter() if arbiter else None, "fencing": fencing, "is_quick": True}
    pair = Simulation(seed, has_addresses=has_addresses, **options)
    pair.run(3 + pair.choices.random())
    assert pair.history == WHOLE
    return pair


def has_everything(pair):
    (node,) = pair.serving() or [None]
    return node if node == pair.holders("a") == pair.holders("b") else None


def test_a_whole_pair_starts_and_fails_over_without_its_arbiter():
    pair = Simulation(has_addresses=True, arbiter=Arbiter(unreachable={"a", "b"}))
    pair.run(20)
    assert (pair.history, pair.holders("a"), pair.holders("b")) == (WHOLE, "a", "b")
    pair.hosts["a"].health = Health.DOWN
    pair.run(0.1)
    assert (has_everything(pair), pair.shared) == ("b", set())


@pytest.mark.parametrize(("lost", "survivor"), ["ab", "ba"])
def test_a_survivor_keeps_its_own_address_and_has_the_other_within_a_second(lost, survivor):
    pair = whole()
    del pair.hosts[lost]
    for _ in range(90):
        pair.run(0.01)
        assert pair.holders(survivor) == survivor
        assert pair.now < pair.hosts[survivor].ordered_until
    assert has_everything(pair) == survivor


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("unheard", ["ab", "a", "b"])
@pytest.mark.parametrize("unreachable", ["", "a", "b"])
def test_in_a_split_exactly_one_node_serves_and_the_other_rejoins(unheard, unreachable, seed):
    pair = whole(seed=seed)
    pair.arbiter.unreachable = set(unreachable)
    pair.silence(*unheard)
    pair.run(1.5)
    winner = has_everything(pair)
    assert winner == pair.arbiter.holder(pair.now) != unreachable
    pair.cut.clear()
    pair.run(6)
    assert (pair.serving(), pair.holders("a"), pair.holders("b")) == ({winner}, "a", "b")
    assert (pair.shared, pair.arbiter.holder(pair.now)) == (set(), "")


@pytest.mark.parametrize(("health", "winner"), [(Health.FIT, "a"), (Health.DOWN, "b")])
def test_the_master_wins_a_split_unless_it_cannot_serve(health, winner):
    pair = whole()
    pair.silence("a", "b")
    pair.run(1)
    pair.hosts["a"].health = health
    pair.run(1)
    assert (has_everything(pair), pair.shared) == (winner, set())


def test_a_holder_that_freezes_is_replaced_when_its_lease_has_expired():
    pair = whole()
    pair.silence("a", "b")
    pair.run(2)
    pair.hosts["a"].frozen = True
    pair.run(pair.arbiter.ttl + 0.5)
    pair.hosts["a"].frozen = False
    pair.run(1)
    assert (has_everything(pair), pair.shared) == ("b", set())


def test_a_lone_node_outlives_a_short_loss_of_the_arbiter_but_not_a_long_one():
    pair = whole(has_addresses=False)
    del pair.hosts["b"]
    pair.run(2)
    for seconds, history in ((2.5, ["MASTER"]), (5, ["MASTER", "SLAVE_IO_FAIL", "MASTER"])):
        pair.arbiter.unreachable = {"a"}
        pair.run(seconds)
        assert bool(pair.serving()) == (len(history) == 1)
        pair.arbiter.unreachable = set()
        pair.run(2)
        assert [each for each in pair.history["a"] if each != "SLAVE"] == history


def test_wills_spare_the_wait_but_not_the_lease():
    for unreachable, holder in (("", "b"), ("b", "")):
        pair = whole()
        pair.arbiter.unreachable = set(unreachable)
        pair.kill_rmtd("a")
        pair.run(0.04)
        assert pair.holders("a") == holder


@pytest.mark.parametrize(
    ("rule", "broken"),
    [
        ("partner_barred_at", lambda self, heard_at: heard_at),
        ("note_claim", lambda self, is_granted, at: setattr(self, "_held_until", at + 0.7)),
        ("confirm", lambda self, claims, *rest: claims),
    ],
)
def test_the_checker_notices_when_a_rule_of_the_arbiter_is_broken(monkeypatch, rule, broken):
    monkeypatch.setattr(Arbitration, rule, broken)
    seeds = (seed for seed in range(3000) if seed % 7 in (1, 2))
    assert "in use on both nodes" in check_schedules(seeds, decide)[1]


@pytest.mark.parametrize("arbiter", [False, True])
def test_in_a_split_only_the_master_fences(arbiter):
    pair = whole(arbiter, partial(Fencing, True, 1))
    pair.silence("a", "b")
    pair.run(0.5)
    assert has_everything(pair) == "a"
    pair.run(10)
    assert (pair.fencers, list(pair.hosts), pair.shared) == (["a"], ["a"], set())


@pytest.mark.parametrize("is_required", [False, True])
def test_a_fence_that_fails_is_tried_again_if_it_is_required(is_required):
    pair = whole(False, partial(Fencing, is_required, 1))
    pair.fence_fails = True
    del pair.hosts["a"]
    pair.run(1)
    assert pair.fencers == []
    pair.run(1)
    assert has_everything(pair) == (None if is_required else "b")
    pair.fence_fails = False
    pair.run(6)
    assert (has_everything(pair), pair.fencers) == ("b", ["b"] * (1 + is_required))


@pytest.mark.parametrize("why", ["nothing to take", "paused", "cut off lately"])
def test_a_node_does_not_fence_without_need_or_when_it_may_be_the_one_at_fault(why):
    pair = whole(False, partial(Fencing, True, 0), has_addresses=why != "nothing to take")
    a = pair.hosts["a"]
    a.node.set_paused(why == "paused")
    del pair.hosts["b"]
    a.health = Health.ISOLATED if why == "cut off lately" else Health.FIT
    pair.run(1)
    a.health = Health.FIT
    pair.run(30)
    assert pair.fencers == []


def test_a_fence_counts_only_for_the_absence_in_which_it_began():
    fencing = Fencing(is_required=True, delay=0)
    fencing.update(True, True, True, Health.FIT, 0)
    assert fencing.begin()
    for is_absent in (False, True):
        fencing.update(is_absent, is_absent, True, Health.FIT, 1)
    fencing.end("", 2)
    assert not fencing.is_satisfied
