"""Warnings and progress bars."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

import numpy as np


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the caller's program that entered mvarray."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mvarray"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_convergence(message: str) -> None:
    """Warn with scikit-learn's class, so that existing filters keep working."""
    from sklearn.exceptions import ConvergenceWarning

    warn(message, ConvergenceWarning)


def name_problems(affected: np.ndarray, batch_shape: tuple[int, ...]) -> str:
    """Words such as " in problem [2, 0] and 3 more" for a flat mask; nothing without a batch."""
    if not batch_shape:
        return ""
    found = np.flatnonzero(affected)
    first = [int(i) for i in np.unravel_index(found[0], batch_shape)]
    return f" in problem {first}" + (f" and {len(found) - 1} more" if len(found) > 1 else "")


@contextmanager
def progress_bar(shown: bool, title: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Yield ``advance(steps=1, **figures)``, which moves a bar on standard error if ``shown``."""
    if not shown:
        yield lambda steps=1, **figures: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, total=total) as bar:

        def advance(steps: int = 1, **figures: float) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update(steps)

        yield advance
        bar.total = bar.n  # a fit that converges early has still finished
