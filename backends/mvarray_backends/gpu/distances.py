"""The distances that no matrix product gives, with no array of n × m × p."""

import torch

from mvarray_backends.gpu.first_use import Draw, Example, checked
from mvarray_backends.gpu.kernels.distances import pair_distances
from mvarray_backends.gpu.launch import FULL_TYPES, blocks, by_column, launch
from mvarray_backends.portable import distances as portable


def suits(X: torch.Tensor, Y: torch.Tensor) -> bool:
    return X.dtype in FULL_TYPES and X.dtype == Y.dtype and len(X) == len(Y)


def example_rows(draw: Draw, n_columns: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Two ragged sets that have some rows in common."""
    rows = draw.rng.integers(-3, 4, (2, 75, n_columns)) / 4
    return draw.data(rows[:, :67]), draw.data(rows[:, 5:])


def _variant(X: torch.Tensor, Y: torch.Tensor, kind: str, power: float = 2.0) -> str | None:
    return kind if suits(X, Y) and kind in portable.COORDINATE_KINDS else None


def _example(kind: str, draw: Draw) -> Example:
    return (*example_rows(draw, 5), kind, 2.5), {}


@checked(portable.coordinate_distances, _variant, _example)
def coordinate_distances(
    X: torch.Tensor, Y: torch.Tensor, kind: str, power: float = 2.0
) -> torch.Tensor:
    out = measure(X, Y, X.new_empty((len(X), X.shape[1], Y.shape[1])), kind, power)
    return out.div_(X.shape[2]) if kind == "hamming" else out


def measure(
    X: torch.Tensor,
    Y: torch.Tensor,
    out: torch.Tensor,
    kind: str,
    parameter: float = 0.0,
    norms: tuple[torch.Tensor, torch.Tensor] | None = None,
) -> torch.Tensor:
    """Fill the contiguous ``out`` (b, n, m)."""
    n_problems, n_left, n_right = out.shape
    # Minkowski's powers and float64 take too many registers for the larger square.
    side = 32 if kind == "minkowski" or X.dtype == torch.float64 else 64
    value = X.new_full((), parameter)  # a Python float would reach the kernel as float32
    launch(
        pair_distances, n_problems * blocks(n_left, side) * blocks(n_right, side),
        by_column(X), by_column(Y), out, value, *(norms or (value, value)),
        n_left, n_right, X.shape[2], KIND=kind, SIDE=side,
    )  # fmt: skip
    return out
