import pytest

from cagw.rmt.heartbeat import Path
from cagw.rmt.machine import Health
from cagw.rmt.node import Node
from rig.simulation import Simulation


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


@pytest.mark.parametrize("seed", range(60))
def test_whatever_has_happened_one_master_serves_soon_after_the_faults_end(seed):
    pair = Simulation(seed)
    choices = pair.choices
    for _ in range(12):
        name = choices.choice("ab")
        match choices.randrange(7):
            case 0:
                pair.boot(name)
            case 1:
                pair.hosts[name].frozen ^= True
            case 2:
                pair.hosts[name].health = choices.choice(list(Health))
            case 3:
                pair.cut ^= {(name, choices.choice(list(Path)))}
            case 4:
                pair.silence(name)
            case 5:
                pair.loss, pair.delay = choices.random() / 2, choices.random() / 5
            case 6 if not pair.hosts[name].frozen:
                pair.command_failover(name)
        pair.run(choices.random())
    pair.cut, pair.loss, pair.delay = set(), 0, 0
    for host in pair.hosts.values():
        host.frozen = False
    pair.run(3)
    settled = {name: len(history) for name, history in pair.history.items()}
    assert pair.run(1) == 0
    (master,) = pair.serving()
    assert pair.hosts[master].health == max(host.health for host in pair.hosts.values())
    assert {name: len(history) for name, history in pair.history.items()} == settled


def test_files_that_list_the_nodes_in_different_orders_still_give_one_master():
    pair = Simulation()
    node = pair.hosts["b"].node
    pair.hosts["b"].node = Node(node.watch, True, node.timing, node.since)
    pair.silence("a", "b")
    pair.run(3)
    pair.cut.clear()
    pair.run(1)
    assert pair.serving() == {"a"}
