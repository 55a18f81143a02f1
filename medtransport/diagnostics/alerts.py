"""What a fit finds in its own data that speaks against its assumptions."""

from __future__ import annotations

from ..estimators.transport import Transport


def alerts(t: Transport, method: str) -> tuple[list[str], list[str]]:
    """Routine notes, and doubts that deserve a warning."""
    return [], []
