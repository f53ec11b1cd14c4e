"""Taking the partner's addresses before it is silent, at the default timing."""

import pytest

from cagw.lab.simulation.model import Simulation
from cagw.rmt.core.exchange import Timing
from cagw.rmt.core.heartbeat import ALL_PATHS, IOC_PATH, Path, seal, unseal
from cagw.rmt.core.machine import Health

SEEDS = range(20)


def whole(seed=0, timing=None, hidden=(), delay=0.0005):
    pair = Simulation(seed, timing=timing, has_addresses=True, paths=ALL_PATHS, is_quick=True)
    pair.hidden, pair.delay = set(hidden), dict.fromkeys(ALL_PATHS, delay)
    pair.run(3 * pair.timing.silence + pair.choices.uniform(0, pair.timing.heartbeat))
    assert (pair.holders("a"), pair.holders("b")) == ("a", "b")
    return pair


def seconds_until_b_has_the_address(pair):
    start = pair.now
    while "b" not in pair.holders("a"):
        assert pair.now < start + 2 * pair.timing.silence
        pair.run(0.001)
    return pair.now - start


@pytest.mark.parametrize("seed", SEEDS)
def test_a_power_cut_moves_the_address_within_60_ms_and_the_role_after_the_silence(seed):
    pair = whole(seed)
    del pair.hosts["a"]
    assert seconds_until_b_has_the_address(pair) <= 0.0615
    pair.run(0.15)
    assert (pair.holders("a"), pair.serving()) == ("b", set())
    pair.run(0.15)
    assert (pair.holders("a"), pair.serving(), len(pair.presumptions)) == ("b", {"b"}, 1)


def test_the_wait_is_stretched_with_the_silence():
    pair = whole(timing=Timing(heartbeat=0.25, silence=3))
    del pair.hosts["a"]
    assert 0.3 <= seconds_until_b_has_the_address(pair) <= 0.6


def test_the_wills_of_a_killed_rmtd_move_the_address_at_once():
    pair = whole()
    pair.kill_rmtd("a")
    assert seconds_until_b_has_the_address(pair) <= 0.002
    pair.boot("a")
    pair.run(1)
    assert pair.holders("a") == "b"
    pair.run(6)
    assert pair.holders("a") == "a"


def test_only_every_will_of_the_present_session_counts_and_only_once():
    pair = whole()
    old = pair.hosts["a"].node.watch.wills()
    pair.boot("a")
    pair.run(7)
    b, now = pair.hosts["b"].node, pair.now + pair.hosts["b"].offset
    first, second = (unseal(seal(it, b"k"), b"k") for it in pair.hosts["a"].node.watch.wills())
    wills = [*old, *b.watch.wills(), first, first, second, second]
    assert [b.receive_will(each, now) for each in wills] == [False] * 6 + [True, False]


@pytest.mark.parametrize("why", ["frozen", "hidden", "older release", "cut off"])
def test_the_takeover_waits_for_silence_when_the_kernel_proves_nothing(why):
    pair = whole(hidden=[IOC_PATH] * (why == "hidden"))
    pair.hosts["a"].node.is_quick = why != "older release"
    for host in pair.hosts.values():
        host.health = Health.CUT_OFF if why == "cut off" else Health.FIT
    pair.run(0.1)
    pair.hosts["a"].frozen, pair.hosts["a"].halted = True, why != "frozen"
    assert seconds_until_b_has_the_address(pair) >= 0.25


def starve(pair, seconds):
    """Each `rmtd` is often stalled for longer than a quick takeover takes."""
    end = pair.now + seconds
    while pair.now < end:
        host = pair.hosts[pair.choices.choice("ab")]
        host.frozen = True
        pair.run(pair.choices.uniform(0, 0.15))
        host.frozen = False
        pair.run(pair.choices.uniform(0.06, 0.1))


def test_starved_daemons_and_lost_packets_are_no_power_cut_even_on_one_path():
    pair = whole()
    pair.loss = dict.fromkeys(ALL_PATHS, 0.02)
    pair.cut = {(name, path) for name in "ab" for path in Path}
    starve(pair, 120)
    assert pair.presumptions == []


def test_full_queues_are_no_power_cut_even_as_the_one_quick_path_fails():
    for seed in range(5):
        pair = whole(seed)
        for frame in range(30):
            pair.cut = {(name, Path.PRIVATE) for name in "ab" if frame > 25}
            for delay in (0.04, 0.0005):
                pair.delay[Path.PUBLIC] = pair.delay[IOC_PATH] = delay
                starve(pair, 0.1)
        assert pair.presumptions == []


def test_a_firewall_that_begins_to_drop_probes_moves_nothing():
    pair = whole()
    pair.hidden = set(ALL_PATHS)
    pair.run(0.15)
    starve(pair, 5)
    assert pair.presumptions == []


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("fault", ["halted", "unheard"])
def test_a_node_that_was_wrongly_presumed_lost_gives_way_as_soon_as_it_hears_of_it(fault, seed):
    pair = whole(seed)
    a = pair.hosts["a"]
    a.frozen = a.halted = fault == "halted"
    pair.silence(*"a" * (fault == "unheard"))
    seconds_until_b_has_the_address(pair)
    pair.run(pair.choices.uniform(0.001, 0.1))
    a.frozen = a.halted = False
    pair.cut.clear()
    for _ in range(200):
        pair.run(0.002)
        assert pair.holders("a") == "b"
    assert pair.history == {"a": ["MASTER"], "b": ["SLAVE"]}


@pytest.mark.parametrize("seed", SEEDS)
def test_after_a_blink_of_every_path_each_address_is_on_one_node(seed):
    pair = whole(seed)
    pair.hosts["a"].reach = pair.hosts["b"].reach = 0
    pair.silence("a", "b")
    pair.run(0.1)
    pair.cut.clear()
    for _ in range(100):
        pair.run(0.002)
        assert pair.holders("a")
        assert pair.holders("b")
    assert len(pair.holders("a") + pair.holders("b")) == 2
    assert pair.history == {"a": ["MASTER"], "b": ["SLAVE"]}
