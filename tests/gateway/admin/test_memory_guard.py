"""Whom the guard chooses. test_overload.py has it under a real cap, where timing decides."""

from dataclasses import dataclass
from types import SimpleNamespace

from cagw.gateway.admin import memory_guard
from cagw.gateway.loop.meters import Meters
from cagw.gateway.setup.limits import MB, Limits


@dataclass(eq=False)
class Client:
    buffered: int = 0
    was_reset: bool = False
    channels = opening = ()

    def reset(self, reason):
        self.was_reset = True


def test_a_client_that_hoards_goes_before_one_whose_larger_array_is_on_its_way(monkeypatch):
    now, used = 0.0, 95 * MB
    monkeypatch.setattr(memory_guard, "monotonic", lambda: now)
    monkeypatch.setattr(memory_guard.Memory, "used_and_allowed", lambda _: (used, 1000 * MB))
    hoarder, reader = Client(buffered=2 * MB), Client()
    pump = SimpleNamespace(limits=Limits(max_memory_mb=100), meters=Meters())
    guard = memory_guard.MemoryGuard(pump, [reader, hoarder])
    now = 1.0
    guard.check()
    assert not hoarder.was_reset
    now, used, reader.buffered = 2.0, 101 * MB, 6 * MB
    guard.check()
    assert (hoarder.was_reset, reader.was_reset) == (True, False)


def test_it_looks_whenever_the_pump_asks(monkeypatch):
    """The pump spaces its calls by the starts of passes, so two can be closer than its period."""
    now, used = 0.0, 95 * MB
    monkeypatch.setattr(memory_guard, "monotonic", lambda: now)
    monkeypatch.setattr(memory_guard.Memory, "used_and_allowed", lambda _: (used, 1000 * MB))
    pump = SimpleNamespace(limits=Limits(max_memory_mb=100), meters=Meters())
    guard = memory_guard.MemoryGuard(pump, [])
    now = 1.0
    guard.check()
    now, used = 1.019, 101 * MB
    guard.check()
    assert pump.is_short_of_memory
