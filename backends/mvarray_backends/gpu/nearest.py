"""The nearest centre, with no matrix of rows by centres and no host read."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.functional import pad

from mvarray_backends import settings
from mvarray_backends.arrays import compute_dtype
from mvarray_backends.gpu.first_use import Draw, Example, checked
from mvarray_backends.gpu.kernels.nearest import propose, settle
from mvarray_backends.gpu.launch import FULL_TYPES, HALF_TYPES, blocks, launch, row_factors
from mvarray_backends.portable import nearest as portable
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.search_state import SearchState

_SETTLED_ROWS = 32
_FEW_CENTERS = 32


class Tiling(NamedTuple):
    rows: int
    centers: int
    columns: int
    precision: str = "ieee"


def _tiling(X: torch.Tensor, centers: torch.Tensor, **_: Any) -> Tiling | None:
    if X.dtype not in FULL_TYPES + HALF_TYPES or centers.dtype != compute_dtype(X):
        return None
    if X.dtype in HALF_TYPES:
        return Tiling(128, 64, 32)
    if X.dtype == torch.float64:
        return Tiling(64, 32, 16)
    if settings.current().tf32:
        return Tiling(128, 64, 32, "tf32")
    return Tiling(128, 16 if centers.shape[1] <= _FEW_CENTERS else 64, 16)


def _example(tiling: Tiling, draw: Draw) -> Example:
    """Small integers, which every precision multiplies exactly, with a repeated centre."""
    n_rows, n_centers, n_columns = tiling.rows + 3, tiling.centers + 5, tiling.columns + 3
    centers = draw.rng.integers(-8, 8, (2, n_centers, n_columns)).astype(np.float64)
    centers[:, -1] = centers[:, 1]
    X = centers[:, np.arange(n_rows) % n_centers] + draw.rng.integers(2, size=(n_rows, n_columns))
    scale = 2.0 ** draw.rng.integers(2, size=(2, n_rows))
    arguments = draw.data(X / scale[..., None]), draw.parameter(centers)
    return arguments, {"row_scale": draw.parameter(scale)}


@checked(portable.nearest_center, _tiling, _example)
def nearest_center(
    X: torch.Tensor,
    centers: torch.Tensor,
    *,
    row_scale: torch.Tensor | None = None,
    state: SearchState | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    (n_problems, n_rows, n_columns), n_centers = X.shape, centers.shape[1]
    tiling, half = _tiling(X, centers), X.dtype in HALF_TYPES
    assert tiling is not None
    centers = centers.expand(n_problems, -1, -1).contiguous()
    origin = central_row(centers).contiguous()
    slack = portable.rounding_slack(X)
    shifted = centers - origin
    if half:
        operands = _in_half_precision(shifted, origin, slack, X.dtype, tiling)
    else:
        factors = _padded(-2 * shifted, tiling)
        terms = _padded((1 - slack) * (shifted * shifted).sum(dim=2), tiling, torch.inf)
        operands = (factors, factors, terms, terms, terms)  # the repeats are not read

    scale = row_factors(row_scale, X, centers.dtype)
    rows, sizes = (X, *X.stride(), scale, *scale.stride()), (n_rows, n_columns, n_centers)
    labels, squares, doubt = (
        X.new_empty((n_problems, n_rows), dtype=dtype)
        for dtype in (torch.int64, centers.dtype, torch.int8)
    )
    launch(
        propose, n_problems * blocks(n_rows, tiling.rows),
        *rows, centers, origin, *operands, labels, squares, doubt, *sizes,
        centers.new_full((), 1 - slack),
        HALF=half, PRECISION=tiling.precision,
        ROWS=tiling.rows, CENTERS=tiling.centers, COLUMNS=tiling.columns, num_stages=2,
    )  # fmt: skip
    launch(
        settle, n_problems * blocks(n_rows, _SETTLED_ROWS),
        *rows, centers, labels, squares, doubt, *sizes,
        ROWS=_SETTLED_ROWS, CENTERS=64, COLUMNS=32,
    )  # fmt: skip
    return labels, squares


def _in_half_precision(
    shifted: torch.Tensor, origin: torch.Tensor, slack: float, dtype: torch.dtype, tiling: Tiling
) -> tuple[torch.Tensor, ...]:
    """The centres as two half-precision pieces, and what their product with a row x can be off by.

    A shifted row would no longer fit its type, so the shift moves into the centres' terms:
    |s|² − 2 (x − origin)·s = |s|² + 2 origin·s − 2 x·s. The error is at most |x| × ``errors``.
    """
    exact = shifted.double()
    # float16 has a short range, so the largest entry goes near its top.
    units = exact.abs().amax(dim=(1, 2), keepdim=True).clamp(min=2.0**-80) / 2**14
    units = units.float().double()
    wanted = -2 * exact / units
    factors = wanted.to(dtype)
    remainders = (wanted - factors).to(dtype)
    lost = (wanted - factors - remainders).norm(dim=2)
    # Tensor cores truncate as they accumulate, and each product has two pieces.
    errors = (lost + 2 * slack * wanted.norm(dim=2)) * units[:, 0]
    crossed = 2 * (origin * exact).sum(dim=2)
    terms = (1 - slack) * (exact * exact).sum(dim=2) + crossed - slack * crossed.abs()
    return (
        _padded(factors, tiling),
        _padded(remainders, tiling),
        _padded(terms.float(), tiling, torch.inf),
        _padded(errors.float(), tiling),
        units.float(),
    )


def _padded(values: torch.Tensor, tiling: Tiling, fill: float = 0) -> torch.Tensor:
    """``values`` (b, k) or (b, k, p), grown to whole blocks."""
    columns = (0, -values.shape[2] % tiling.columns) if values.ndim == 3 else ()
    return pad(values, (*columns, 0, -values.shape[1] % tiling.centers), value=fill).contiguous()
