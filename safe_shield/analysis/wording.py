"""Numbers as they stand in a report."""

from collections.abc import Iterable


def point(values: Iterable[float]) -> str:
    """Return a state with four digits, and with what is rounding beside its largest entry as 0."""
    numbers = list(values)
    noise = 1e-5 * max(map(abs, numbers))
    return f"({', '.join(f'{value if abs(value) > noise else 0:.4g}' for value in numbers)})"
