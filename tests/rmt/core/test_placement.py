import pytest

from cagw.lab.simulation.model import Simulation
from cagw.rmt.core.machine import Health
from cagw.rmt.core.move import MOVE_SECONDS
from cagw.rmt.core.placement import LISTEN_SECONDS, RETURN_SECONDS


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


def part(pair, reach_a, reach_b, seconds=2):
    pair.hosts["a"].reach, pair.hosts["b"].reach = reach_a, reach_b
    pair.silence("a", "b")
    pair.run(seconds)
    pair.cut.clear()


@pytest.mark.parametrize(("reaches", "keeper"), [((0, 1), "b"), ((7, 2), "a")])
def test_after_a_partition_the_node_with_the_clients_keeps_both_and_then_moves_one_back(
    pair, reaches, keeper
):
    part(pair, *reaches)
    history = seen(pair, RETURN_SECONDS - 1)
    assert all(keeper in first and keeper in second for first, second in history)
    assert history[-1] == (keeper, keeper)
    assert seen(pair, 2)[-1] == ("a", "b")


def test_after_a_partition_a_drained_node_with_the_clients_gives_them_up_only_by_a_move(pair):
    pair.hosts["a"].node.set_drained(True)
    pair.run(1)
    part(pair, 1, 0)
    pair.silence("a")
    assert seen(pair, 0.1) == [("ab", "ab")]
    pair.cut.clear()
    history = seen(pair, 1)
    assert (history[1], history[-1]) == (("a", "a"), ("b", "b"))


@pytest.mark.parametrize("reaches", [(0, 0), (None, 3), (0, None)])
def test_after_a_partition_nodes_without_clients_and_a_release_that_does_not_count_keep_their_own(
    pair, reaches
):
    part(pair, *reaches)
    assert seen(pair, 1)[-1] == ("a", "b")


@pytest.mark.parametrize(("reach", "seconds"), [(3, 2), (0, 0.4)])
def test_between_equals_a_takeover_stands_even_if_it_has_only_begun(pair, reach, seconds):
    part(pair, reach, reach, seconds)
    assert seen(pair, 1)[-1] == ("b", "a")
    assert seen(pair, RETURN_SECONDS)[-1] == ("a", "b")


def test_a_node_whose_cables_were_out_for_a_moment_does_not_take_its_partners_address(pair):
    pair.hosts["a"].reach = pair.hosts["b"].reach = 0
    pair.silence("a", "b")
    pair.hosts["a"].health = Health.ISOLATED
    pair.run(0.2)
    pair.hosts["a"].health = Health.FIT
    assert {second for _, second in seen(pair, 0.5)} == {"b"}
    pair.cut.clear()
    assert seen(pair, 1)[-1] == ("b", "b")


@pytest.mark.parametrize(("reach", "is_ended"), [(0, False), (1, True), (None, True)])
def test_a_partner_that_had_the_address_and_heard_no_client_ends_no_tenure(pair, reach, is_ended):
    before = pair.hosts["b"].tenures["b"]
    part(pair, reach, 5)
    pair.run(1)
    assert (pair.hosts["b"].tenures["b"] != before) == is_ended


@pytest.mark.parametrize("seconds", [3, 30])
@pytest.mark.parametrize("partner_lives", [True, False])
def test_a_node_whose_cables_are_mended_listens_before_it_claims(pair, seconds, partner_lives):
    pair.silence("a", "b")
    pair.hosts["a"].health = Health.ISOLATED
    pair.run(seconds)
    pair.hosts["a"].health = Health.FIT
    assert seen(pair, LISTEN_SECONDS) == [("b", "b")]
    if partner_lives:
        pair.cut.clear()
        assert seen(pair, 10) == [("b", "b"), ("", "b"), ("a", "b")]
    else:
        del pair.hosts["b"]
        assert seen(pair, 1) == [("", ""), ("a", "a")]
