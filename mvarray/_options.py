"""Checks of scalar options. Each returns the value in its plain Python form."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

Choice = TypeVar("Choice")

MOST_REPEATS = 100_000
"""The limit of counts that each cost a whole fit, such as restarts."""


def check_count(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, but got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, but got {value}.")
    return int(value)


def check_number(name: str, value: Any, *, positive: bool = False, most: float = math.inf) -> float:
    """A finite number from 0 (above 0 if ``positive``) to ``most``."""
    wanted = "a finite number " + ("above 0" if positive else "of at least 0")
    wanted += f" and at most {most:g}" if most < math.inf else ""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, but got {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and 0 <= number <= most) or (positive and number == 0):
        raise ValueError(f"{name} must be {wanted}, but got {value}.")
    return number


def check_choice(name: str, value: Any, choices: Collection[Choice]) -> Choice:
    for choice in choices:
        if isinstance(value, type(choice)) and value == choice:
            return choice
    listed = ", ".join(repr(choice) for choice in choices)
    raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)
