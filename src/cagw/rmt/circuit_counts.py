"""What a worker tells of its circuits on service addresses."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class CircuitCounts:
    open: int = 0
    # Those that the partner could resume.
    protected: int = 0
    why_unprotected: str = ""
    # Of the partner's circuits, since the worker started. The resets are by reason.
    resumed: int = 0
    reset: dict[str, int] = field(default_factory=dict)
