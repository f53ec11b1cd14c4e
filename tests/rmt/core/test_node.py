import itertools

import pytest

from cagw.lab.simulation.model import Simulation
from cagw.rmt.core.heartbeat import Path
from cagw.rmt.core.machine import Health
from cagw.rmt.core.node import Node


@pytest.fixture
def pair():
    simulation = Simulation()
    assert simulation.run(3) == 0
    assert simulation.states() == {"a": "MASTER", "b": "SLAVE"}
    return simulation


def test_a_node_alone_becomes_master_after_the_start_up_wait():
    alone = Simulation(nodes="b")
    alone.run(1.9)
    assert alone.states() == {"b": "INITIAL"}
    alone.run(0.2)
    assert alone.serving() == {"b"}


def test_the_first_node_wins_although_its_drivers_are_slower_to_start():
    pair = Simulation()
    pair.hosts["a"].health = Health.DOWN
    pair.run(1)
    pair.hosts["a"].health = Health.FIT
    pair.run(1)
    assert pair.history == {"a": ["MASTER"], "b": ["SLAVE"]}


@pytest.mark.parametrize("path", Path)
def test_losing_one_path_changes_no_state(pair, path):
    pair.cut = {("a", path), ("b", path)}
    pair.run(5)
    assert pair.history == {"a": ["MASTER"], "b": ["SLAVE"]}


def test_slave_takes_over_when_both_heartbeats_stop(pair):
    del pair.hosts["a"]
    pair.run(0.24)
    assert pair.serving() == set()
    pair.run(0.08)
    assert pair.serving() == {"b"}


@pytest.mark.parametrize("absence", [0, 1])
def test_a_master_that_restarts_does_not_take_mastership_back(pair, absence):
    del pair.hosts["a"]
    pair.run(absence)
    pair.boot("a")
    assert pair.run(5) == 0
    assert pair.states() == {"a": "SLAVE", "b": "MASTER"}


@pytest.mark.parametrize("asked", ["a", "b"])
def test_a_failover_goes_through_cmd_to_fail_and_never_has_two_masters(pair, asked):
    assert pair.command_failover(asked) is None
    assert pair.run(3) == 0
    assert pair.history == {"a": ["MASTER", "CMD_TO_FAIL", "SLAVE"], "b": ["SLAVE", "MASTER"]}


def test_a_failover_whose_successor_dies_is_abandoned(pair):
    pair.command_failover("a")
    del pair.hosts["b"]
    pair.run(1)
    assert pair.history["a"] == ["MASTER", "CMD_TO_FAIL", "MASTER"]


def test_an_ailing_master_hands_over_unless_its_partner_is_as_ill(pair):
    pair.hosts["b"].health = Health.DEGRADED
    pair.run(0.1)
    pair.hosts["a"].health = Health.DEGRADED
    pair.run(1)
    assert pair.states() == {"a": "MASTER_IO_FAIL", "b": "SLAVE_IO_FAIL"}
    pair.hosts["b"].health = Health.FIT
    assert pair.run(1) == 0
    assert pair.states() == {"a": "SLAVE_IO_FAIL", "b": "MASTER"}


@pytest.mark.parametrize("seconds", [0.2, 0.27, 0.31, 0.35, 5])
def test_a_master_that_thaws_never_serves_beside_its_successor(pair, seconds):
    pair.hosts["a"].frozen = True
    overlap = pair.run(seconds)
    pair.hosts["a"].frozen = False
    pair.hosts["a"].inbox.clear()
    assert overlap + pair.run(2) == 0
    assert len(pair.serving()) == 1


def test_a_slave_that_thaws_listens_before_it_judges(pair):
    pair.hosts["b"].frozen = True
    pair.run(5)
    pair.hosts["b"].frozen = False
    pair.hosts["b"].inbox.clear()
    pair.run(2)
    assert pair.history == {"a": ["MASTER"], "b": ["SLAVE"]}


def test_after_a_partition_the_newer_master_stays(pair):
    pair.silence("a", "b")
    pair.run(2)
    assert pair.serving() == {"a", "b"}
    pair.cut.clear()
    assert pair.run(2) < 0.1
    assert pair.states() == {"a": "SLAVE", "b": "MASTER"}


def test_a_slave_that_was_unplugged_does_not_displace_the_master(pair):
    pair.silence("a", "b")
    pair.hosts["b"].health = Health.DOWN
    pair.run(2)
    pair.hosts["b"].health = Health.FIT
    pair.run(0.1)
    pair.cut.clear()
    pair.run(2)
    assert pair.history["a"] == ["MASTER"]
    assert pair.serving() == {"a"}


@pytest.mark.parametrize(("unheard", "master"), [("a", "b"), ("b", "a")])
def test_loss_in_one_direction_leaves_one_master(pair, unheard, master):
    pair.silence(unheard)
    assert pair.run(3) < 0.1
    assert pair.serving() == {master}


def test_files_that_list_the_nodes_in_different_orders_still_give_one_master():
    pair = Simulation()
    node = pair.hosts["b"].node
    pair.hosts["b"].node = Node(node.watch, True, node.timing, node.since)
    pair.silence("a", "b")
    pair.run(3)
    pair.cut.clear()
    pair.run(1)
    assert pair.serving() == {"a"}


def ail(pair, name, health, seconds):
    pair.hosts[name].health = health
    pair.run(seconds)


def test_a_fault_that_follows_the_role_moves_it_ever_more_slowly(pair):
    moves = []
    for _ in range(400):
        (master,) = pair.serving()
        for name, host in pair.hosts.items():
            host.health = Health.DEGRADED if name == master else Health.FIT
        pair.run(0.25)
        moves += [round(pair.now - 3)] * (pair.serving() != {master})
    assert [later - earlier for earlier, later in itertools.pairwise(moves)] == pytest.approx(
        [5, 10, 20, 40], abs=1
    )


def test_damping_never_keeps_the_role_with_a_master_that_cannot_serve(pair):
    for master, slave in ("ab", "ba", "ab"):
        pair.hosts[slave].health = Health.FIT
        ail(pair, master, Health.DOWN, 0.1)
        assert pair.serving() == {slave}
    assert [host.node.failovers for host in pair.hosts.values()] == [3, 3]


def test_heartbeats_that_come_and_go_leave_the_role_where_it_is(pair):
    masters = []
    for _ in range(5):
        pair.silence("a", "b")
        pair.run(1)
        pair.cut.clear()
        pair.run(1)
        masters += pair.serving()
    assert masters == ["b"] * 5


def test_when_both_are_cut_off_service_goes_on_with_the_one_that_has_a_worker(pair):
    pair.hosts["b"].health = Health.CUT_OFF
    pair.run(0.1)
    ail(pair, "a", Health.CUT_OFF, 5)
    assert pair.serving() == {"a"}
    ail(pair, "a", Health.DOWN, 0.1)
    assert pair.serving() == {"b"}


def test_a_pause_holds_the_role_through_faults_and_a_restart_until_it_ends(pair):
    pair.hosts["b"].node.set_paused(True)
    pair.run(0.1)
    ail(pair, "a", Health.DOWN, 1)
    del pair.hosts["a"]
    pair.run(1)
    pair.boot("a")
    pair.run(1)
    assert (pair.history["b"], pair.serving()) == (["SLAVE"], {"a"})
    ail(pair, "a", Health.DEGRADED, 1)
    pair.hosts["a"].node.set_paused(False)
    pair.run(0.1)
    assert pair.serving() == {"b"}


def test_a_failover_on_command_goes_ahead_during_a_pause(pair):
    pair.hosts["a"].node.set_paused(True)
    assert pair.command_failover("a") is None
    assert (pair.run(1), pair.serving()) == (0, {"b"})


def test_a_pause_ordered_on_a_node_that_restarted_unheard_is_not_lost(pair):
    for paused in (True, False):
        pair.hosts["a"].node.set_paused(paused)
        pair.run(0.1)
    pair.silence("a", "b")
    pair.boot("b")
    pair.hosts["b"].node.set_paused(True)
    pair.run(1)
    pair.cut.clear()
    pair.run(1)
    assert [host.node.paused for host in pair.hosts.values()] == [True, True]
