"""What a worker tells of its circuits on service addresses."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class CircuitCounts:
    open: int = 0
    # Those that the partner could resume.
    protected: int = 0
    why_unprotected: str = ""
    # Since the worker started: the partner's circuits that it has resumed, and by reason those
    # that it has reset, in a takeover or otherwise.
    resumed: int = 0
    reset: dict[str, int] = field(default_factory=dict)
    # Those whose clients it has heard from since it lost the partner. 0 while it has the partner.
    heard: int | None = None
    # Of the protected ones, those whose output is not being copied to the partner.
    past_budget: int = 0
    # Since the worker started: the writes that took a shared circuit in spite of `ioc_service`.
    shared_writes: int = 0
