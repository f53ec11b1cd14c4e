"""What one check has found."""

from dataclasses import dataclass
from typing import Literal

# The first words of each finding that shows two masters.
SPLIT_BRAIN = "split brain"


@dataclass(frozen=True, slots=True)
class Finding:
    """`rmtctl doctor --json` prints these fields. `remedy` is empty only if the outcome is ok."""

    check: str
    outcome: Literal["ok", "warning", "failed"]
    text: str
    remedy: str = ""


def ok(check: str, text: str) -> Finding:
    return Finding(check, "ok", text)


def warning(check: str, text: str, remedy: str) -> Finding:
    return Finding(check, "warning", text, remedy)


def failed(check: str, text: str, remedy: str) -> Finding:
    return Finding(check, "failed", text, remedy)


def from_error(check: str, error: Exception) -> list[Finding]:
    """Each line of our own errors ends with its remedy, after a semicolon."""
    parts = [line.partition("; ") for line in str(error).splitlines()]
    return [failed(check, cause, remedy or "correct it there") for cause, _, remedy in parts]
