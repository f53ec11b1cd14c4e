from unittest.mock import Mock

import pytest

from cagw.gateway.pair.circuits import stale_writes
from cagw.rmt.core.exchange import Timing

ADDRESS = "198.51.100.21"
SILENCE = Timing().silence


@pytest.mark.parametrize("has_ticked", [False, True])
@pytest.mark.parametrize("stall", [Timing().lease, SILENCE, 100 * SILENCE])
def test_after_a_stall_that_the_partner_may_have_acted_on_a_write_waits_for_the_lease(
    monkeypatch, stall, has_ticked
):
    clock, held, route = Mock(return_value=0.0), set(), Mock()
    monkeypatch.setattr(stale_writes, "monotonic", clock)
    writes = stale_writes.StaleWrites(Mock(), {ADDRESS}, SILENCE, held.__contains__)
    clock.return_value = stall
    if has_ticked:
        writes.tick(stall)
    assert not writes.may_write(Mock(client=Mock(server=ADDRESS), route=route))
    held.add(ADDRESS)
    writes.tick(stall)
    route.wake.assert_called_once()
