import pytest

from cagw.ca.addresses import Address
from cagw.ca.beacons import BeaconHistory

SERVER = Address("127.0.0.1", 5064)
STEADY = [(500, 1), (501, 16), (502, 31)]


def anomalies(beacons):
    history = BeaconHistory(period=15, now=0)
    return [number for number, when in beacons if history.is_anomaly(SERVER, number, when)]


def test_steady_beacons_are_no_news_even_when_one_is_lost_or_doubled():
    assert anomalies([*STEADY, (502, 31.001), (504, 61), (505, 76)]) == []


def test_a_boot_is_an_anomaly_when_it_begins_and_again_when_the_ioc_answers_searches():
    assert anomalies([(number, 0.02 * 2**number) for number in range(10)]) == [0, 1]


@pytest.mark.parametrize("beacon", [(0, 40), (510, 151), (503, 33)], ids=["reboot", "gap", "early"])
def test_a_change_is_an_anomaly(beacon):
    assert anomalies([*STEADY, beacon]) == [beacon[0]]


def test_a_server_first_heard_long_after_our_start_is_new():
    assert anomalies([(500, 100)]) == [500]
