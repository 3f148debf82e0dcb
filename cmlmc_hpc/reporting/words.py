"""Names and amounts as the tables and figures write them."""

from __future__ import annotations

import math
from collections.abc import Sequence


def quantity_names(names: Sequence[str], count: int) -> list[str]:
    """Return the model's own names, or else g, or g[0], g[1] and so on."""
    return list(names) or ([f"g[{q}]" for q in range(count)] if count > 1 else ["g"])


def time_span(seconds: float) -> str:
    """Write a time in the unit that suits it, from nanoseconds to hours."""
    if not math.isfinite(seconds):
        return "-"
    units = ("h", 3600.0), ("min", 60.0), ("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)
    unit, size = next((each for each in units if seconds >= 0.9995 * each[1]), units[-1])
    return f"{seconds / size:.3g} {unit}"
