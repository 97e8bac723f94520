"""The E-step of diagonal Gaussians, in two launches and with no array of n × k × p."""

from collections.abc import Iterator
from typing import Any

import torch

from mvarray_backends.arrays import compute_dtype, item_bytes, join
from mvarray_backends.gpu.first_use import Draw, Example, checked
from mvarray_backends.gpu.kernels.gaussian import log_joint, posterior_moments
from mvarray_backends.gpu.launch import blocks, by_column, launch
from mvarray_backends.portable import gaussian as portable
from mvarray_backends.portable.posterior import log_negligible
from mvarray_backends.tiles import read_rows, tiles

_ROWS = 128
_RUN = 1024
_SIDE = 8


def _variant(
    X: torch.Tensor, means: torch.Tensor, whiteners: torch.Tensor, offsets: torch.Tensor, **_: Any
) -> torch.dtype | None:
    alike = means.dtype == whiteners.dtype == offsets.dtype == compute_dtype(X)
    return means.dtype if alike and whiteners.shape == means.shape else None


def _example(_: torch.dtype, draw: Draw) -> Example:
    rng, shape = draw.rng, (2, 19, _SIDE + 1)
    parameters = rng.normal(size=shape), rng.uniform(0.5, 1, shape), rng.normal(size=shape[:2])
    X = draw.data(rng.normal(size=(2, _ROWS + 3, shape[2])))
    return (X, *map(draw.parameter, parameters)), {}


def _weighted_example(dtype: torch.dtype, draw: Draw) -> Example:
    return _example(dtype, draw)[0], {"weights": draw.parameter(draw.rng.random((2, _ROWS + 3)))}


@checked(portable.gaussian_log_joint, _variant, _example)
def gaussian_log_joint(
    X: torch.Tensor, means: torch.Tensor, whiteners: torch.Tensor, offsets: torch.Tensor
) -> torch.Tensor:
    parameters = [x.contiguous() for x in (means, whiteners, offsets)]
    return join([_log_joint(tile, *parameters)[0] for _, tile in _tiles(X, means)], axis=2).mT


@checked(portable.gaussian_e_step, _variant, _weighted_example)
def gaussian_e_step(
    X: torch.Tensor,
    means: torch.Tensor,
    whiteners: torch.Tensor,
    offsets: torch.Tensor,
    *,
    weights: torch.Tensor | None = None,
) -> tuple[torch.Tensor, torch.Tensor, portable.WhitenedMoments]:
    means, whiteners, offsets = (x.contiguous() for x in (means, whiteners, offsets))
    sums: list[torch.Tensor] = []
    for span, tile in _tiles(X, means):
        joint, tops, totals = _log_joint(tile, means, whiteners, offsets)
        by_row = [tops.double() + totals.log(), tops.double()]
        multipliers = 1 / totals
        if weights is not None:
            by_row = [terms * weights[:, span] for terms in by_row]
            multipliers *= weights[:, span]
        by_run = _moments(tile, means, whiteners, joint, tops, multipliers)
        more = [terms.sum(dim=1, dtype=torch.float64) for terms in (*by_row, *by_run)]
        sums = [old + new for old, new in zip(sums, more, strict=True)] if sums else more
    return sums[0], sums[1], portable.WhitenedMoments(*sums[2:])


def _tiles(X: torch.Tensor, means: torch.Tensor) -> Iterator[tuple[slice, torch.Tensor]]:
    n_problems, k, p = means.shape
    numbers_a_row = 2 * p + k + 12 + 6 * k * p // _RUN
    for span in tiles(X.shape[1], n_problems * numbers_a_row * item_bytes(X), X):
        yield span, by_column(read_rows(X, span))


def _log_joint(
    tile: torch.Tensor, means: torch.Tensor, whiteners: torch.Tensor, offsets: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    (n_problems, n_columns, n_rows), n_components = tile.shape, means.shape[1]
    joint = tile.new_empty((n_problems, n_components, n_rows))
    tops, totals = (tile.new_empty((n_problems, n_rows)) for _ in range(2))
    launch(
        log_joint, n_problems * blocks(n_rows, _ROWS),
        tile, means, whiteners, offsets, joint, tops, totals, n_rows, n_columns, n_components,
        FARTHEST=portable.farthest(tile), ROWS=_ROWS, COMPONENTS=16,
    )  # fmt: skip
    return joint, tops, totals


def _moments(
    tile: torch.Tensor, means: torch.Tensor, whiteners: torch.Tensor, *by_row: torch.Tensor
) -> list[torch.Tensor]:
    (n_problems, n_columns, n_rows), n_components = tile.shape, means.shape[1]
    shape = (n_problems, blocks(n_rows, _RUN), n_components, n_columns)
    results = [tile.new_empty(size) for size in (shape[:3], shape, shape)]
    launch(
        posterior_moments,
        n_problems * shape[1] * blocks(n_components, _SIDE) * blocks(n_columns, _SIDE),
        tile, means, whiteners, *by_row, *results, n_rows, n_columns, n_components,
        NEGLIGIBLE=log_negligible(tile), RUN=_RUN, ROWS=32, COMPONENTS=_SIDE, COLUMNS=_SIDE,
    )  # fmt: skip
    return results
