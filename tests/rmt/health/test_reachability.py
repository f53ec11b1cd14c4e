from time import monotonic

from cagw.ca.addresses import Address
from cagw.rmt.health.reachability import WitnessMonitor


def test_a_stall_is_taken_out_of_a_witnesss_silence_and_no_more_than_that():
    monitor = WitnessMonitor("iocs", [Address("127.0.0.1", 9)], "127.0.0.1", silence=100)
    start = monotonic()

    def is_lost(after):
        return bool(monitor.conditions(start + after)["witnesses.iocs"].faults)

    assert not is_lost(60)
    monitor.discount_stall(start + 560)
    assert [is_lost(560), is_lost(590), is_lost(610)] == [False, False, True]
