import pytest

from cagw.lab.simulation import Simulation
from cagw.rmt.machine import Health
from cagw.rmt.move import MOVE_SECONDS
from cagw.rmt.placement import RETURN_SECONDS


@pytest.fixture
def pair():
    simulation = Simulation(has_addresses=True)
    simulation.run(10)
    assert holders(simulation) == ("a", "b")
    return simulation


def holders(pair):
    return pair.holders("a"), pair.holders("b")


def seen(pair, seconds):
    """Each placement in turn."""
    history = [holders(pair)]
    for _ in range(round(seconds * 500)):
        pair.run(0.002)
        history += [holders(pair)] * (holders(pair) != history[-1])
    return history


@pytest.mark.parametrize("health", [Health.DOWN, Health.CUT_OFF])
def test_an_address_is_let_go_before_it_is_taken_and_returns_to_a_node_that_stays_well(
    pair, health
):
    pair.hosts["b"].health = health
    assert seen(pair, 1) == [("a", "b"), ("a", ""), ("a", "a")]
    pair.hosts["b"].health = Health.FIT
    assert seen(pair, RETURN_SECONDS - 1) == [("a", "a")]
    pair.hosts["b"].health = health
    pair.run(0.2)
    pair.hosts["b"].health = Health.FIT
    assert seen(pair, RETURN_SECONDS - 1) == [("a", "a")]
    assert seen(pair, 2) == [("a", "a"), ("a", ""), ("a", "b")]


def test_a_failover_moves_no_address(pair):
    pair.command_failover("a")
    assert seen(pair, 1) == [("a", "b")]


def test_a_degraded_node_hands_its_address_only_to_a_partner_that_is_better_off(pair):
    pair.hosts["a"].health = pair.hosts["b"].health = Health.DEGRADED
    assert seen(pair, 1) == [("a", "b")]
    pair.hosts["a"].health = Health.FIT
    assert seen(pair, 1) == [("a", "b"), ("a", ""), ("a", "a")]


@pytest.mark.parametrize("paused", [False, True])
def test_a_drain_moves_the_role_and_the_address_and_an_undrain_the_address(pair, paused):
    node = pair.hosts["a"].node
    node.set_paused(paused)
    node.set_drained(True)
    assert (seen(pair, 10), pair.serving()) == ([("a", "b"), ("", "b"), ("b", "b")], {"b"})
    node.set_drained(False)
    assert (seen(pair, 1), pair.serving()) == ([("b", "b"), ("", "b"), ("a", "b")], {"b"})


def test_the_partner_remembers_a_drain(pair):
    pair.hosts["a"].node.set_drained(True)
    pair.run(1)
    pair.boot("a")
    assert seen(pair, 10) == [("b", "b")]


def test_an_address_whose_circuits_cannot_go_stays_unless_the_node_is_stopping(pair):
    pair.moves_fail, node = True, pair.hosts["a"].node
    node.set_drained(True)
    assert (seen(pair, 12), list(node.placement.failures)) == ([("a", "b")], ["a"])
    node.stopping = True
    pair.run(0)
    assert not node.may_stop
    assert (seen(pair, 1)[-1], node.may_stop) == (("b", "b"), True)


def test_a_move_that_hangs_keeps_no_address_for_ever(pair):
    pair.moves_hang, pair.hosts["a"].health = True, Health.CUT_OFF
    assert seen(pair, MOVE_SECONDS) == [("a", "b"), ("", "b"), ("b", "b")]


def test_a_drain_that_is_called_off_midway_goes_there_and_back(pair):
    node = pair.hosts["a"].node
    node.set_drained(True)
    while pair.holders("a"):
        pair.run(0.002)
    node.set_drained(False)
    assert seen(pair, 1) == [("", "b"), ("b", "b"), ("", "b"), ("a", "b")]


@pytest.mark.parametrize(("lost", "survivor"), ["ab", "ba"])
def test_the_survivor_holds_both_even_if_it_later_loses_a_witness(pair, lost, survivor):
    del pair.hosts[lost]
    pair.run(0.35)
    assert holders(pair) == (survivor, survivor)
    pair.run(60)
    pair.hosts[survivor].health = Health.CUT_OFF
    assert seen(pair, 1) == [(survivor, survivor)]


def test_a_node_that_is_cut_off_from_everything_lets_go_by_itself(pair):
    pair.silence("a", "b")
    pair.run(1)
    pair.hosts["a"].health = Health.ISOLATED
    pair.run(0.1)
    assert seen(pair, 10) == [("b", "b")]


def test_a_survivor_that_loses_one_network_with_its_partner_keeps_both(pair):
    del pair.hosts["a"]
    pair.hosts["b"].health = Health.CUT_OFF
    pair.run(1)
    assert seen(pair, 10) == [("b", "b")]


def test_after_a_partition_each_node_keeps_its_own(pair):
    pair.silence("a", "b")
    pair.run(1)
    assert holders(pair) == ("ab", "ab")
    pair.cut.clear()
    history = seen(pair, 1)
    assert all("a" in first and "b" in second for first, second in history)
    assert history[-1] == ("a", "b")


@pytest.mark.parametrize(("unheard", "deaf"), ["ab", "ba"])
def test_a_node_that_is_not_heard_gives_way(pair, unheard, deaf):
    pair.silence(unheard)
    pair.run(1)
    assert seen(pair, 10) == [(deaf, deaf)]


@pytest.mark.parametrize("health", [Health.FIT, Health.DEGRADED])
@pytest.mark.parametrize(("frozen", "other"), ["ab", "ba"])
def test_a_node_that_thaws_claims_nothing_that_it_lost(pair, frozen, other, health):
    host, pair.hosts[other].health = pair.hosts[frozen], health
    host.frozen = True
    pair.run(2)
    host.frozen = False
    host.inbox.clear()
    pair.run(0)
    # A degraded partner soon hands both over, of its own accord.
    assert seen(pair, 2 if health is Health.FIT else 0.4) == [(other, other)]


def test_nothing_is_taken_during_a_pause(pair):
    pair.hosts["a"].node.set_paused(True)
    del pair.hosts["b"]
    assert seen(pair, 1) == [("a", "")]


@pytest.mark.parametrize(("seconds", "is_taken"), [(0.26, False), (1, True)])
def test_a_node_knows_whether_its_partner_had_its_address_while_it_was_stalled(
    pair, seconds, is_taken
):
    host = pair.hosts["a"]
    before = host.tenures["a"]
    pair.hosts["b"].node.set_paused(not is_taken)
    host.frozen = True
    pair.run(seconds)
    host.frozen = False
    pair.run(10)
    assert (host.tenures["a"] != before) == is_taken


def test_a_partition_ends_a_tenure_and_a_restart_of_the_partner_does_not(pair):
    before = pair.hosts["a"].tenures["a"]
    pair.boot("b")
    pair.run(10)
    assert pair.hosts["a"].tenures["a"] == before
    pair.silence("a", "b")
    pair.run(1)
    pair.cut.clear()
    pair.run(1)
    assert pair.hosts["a"].tenures["a"] != before
