"""Advice for arguments that were meant for another place in the call."""

import numbers
import os

from mvarray.distance._metrics import NAMES


def is_metric_name(value: object) -> bool:
    return isinstance(value, str) and value in (*NAMES, "precomputed")


def check_second_rows(Y: object, count_name: str | None = None) -> None:
    """Refuse a metric or a count, which the call names ``count_name``, in the place of ``Y``."""
    if Y is None:
        return
    if is_metric_name(Y) and not os.path.exists(str(Y)):
        meant = f"metric={Y!r}"
    elif isinstance(Y, numbers.Real):
        meant = f"{count_name}={float(Y):.0f}" if count_name else "rows, or leave it out"
    else:
        return
    raise ValueError(
        f"The second argument is Y, the rows to measure to, but got {Y!r}. Pass {meant}."
    )
