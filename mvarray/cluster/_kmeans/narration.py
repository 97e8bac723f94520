"""What a k-means fit prints under ``verbose=1``, in the words that scikit-learn's users know."""

from typing import Any

import numpy as np

from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd, LloydState
from mvarray_backends.arrays import Array, to_host
from mvarray_backends.portable.segments import squared_shift


def wants_lines(verbose: bool | int) -> bool:
    """True asks for the bar alone, which leaves standard output to the caller."""
    return not isinstance(verbose, bool | np.bool_) and bool(verbose)


def print_line(line: str) -> None:
    """On standard output, and above any bar."""
    from tqdm.auto import tqdm

    tqdm.write(line)


class Narrator:
    """It is shown each state of Lloyd's algorithm. The figures are sums over a batch."""

    def __init__(self, lloyd: Lloyd) -> None:
        self._lloyd = lloyd
        self._last: LloydState | None = None

    def __call__(self, state: Any) -> None:
        last, self._last, index = self._last, state, state.n_steps - 1
        if not state.n_steps:
            print_line("Initialization complete")
            return
        print_line(f"Iteration {index}, inertia {self._in_data_units(state.summary.inertia)}.")
        if state.is_running or last is None:
            return
        if to_host(last.summary.changes).any():
            shift = self._in_data_units(squared_shift(last.centers, state.centers))
            tolerance = self._in_data_units(self._lloyd.tolerance)
            reason = f"center shift {shift} within tolerance {tolerance}"
        else:
            reason = "strict convergence"
        print_line(f"Converged at iteration {index}: {reason}.")

    def _in_data_units(self, squares: Array) -> float:
        scales = self._lloyd.geometry.scale.tolist()
        return sum(x / s / s for x, s in zip(to_host(squares).tolist(), scales, strict=True))
