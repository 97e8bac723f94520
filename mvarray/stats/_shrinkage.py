"""Shrink a covariance matrix towards its mean variance times the identity."""

from typing import Any, Literal, TypeAlias

from mvarray._options import check_choice, check_number
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.linalg._matrices import identity
from mvarray.stats._scaling import Scaling
from mvarray_backends.arrays import (
    Array,
    avoids_float64,
    cast,
    full,
    holds_bytes,
    namespace,
    tracks_gradients,
)
from mvarray_backends.portable import pieces
from mvarray_backends.tiles import tiles

Shrinkage: TypeAlias = Literal["ledoit-wolf", "ledoit_wolf", "oas"]


def check_shrinkage(value: Any) -> str | float | None:
    if value is None:
        return None
    if isinstance(value, str):
        return check_choice("shrinkage", value.replace("_", "-"), ("ledoit-wolf", "oas"))
    return check_number("shrinkage", value, most=1)


def refuse_estimated_intensity(rule: str | float | None, case: str) -> None:
    if isinstance(rule, str):
        raise ValueError(
            f"shrinkage={rule!r} is estimated for Pearson's correlations of complete rows, so it "
            f"does not apply {case}. Give the intensity as a number from 0 to 1."
        )


def shrink(S: Array, intensity: Array) -> Array:
    """``S`` (b, p, p), moved the share ``intensity`` (b,) of the way to the target."""
    xp = namespace(S)
    level = xp.sum(xp.linalg.diagonal(S) / S.shape[1], axis=1)
    return (1 - intensity)[:, None, None] * S + (intensity * level)[:, None, None] * identity(S)


def shrinkage_intensity(rule: str | float, scaling: Scaling, rows: Rows) -> Array:
    """The intensity (b,) for the columns as ``scaling`` gives them."""
    n = scaling.moments.weight
    if not isinstance(rule, str):
        return full(n.shape, rule, n)
    xp = namespace(n)
    S = scaling.covariance()
    trace, squares = xp.sum(scaling.variances, axis=1), xp.sum(S * S, axis=(1, 2))
    distance = xp.sum((S - shrink(S, xp.ones_like(n))) ** 2, axis=(1, 2))
    if rule == "oas":  # Chen, Wiesel, Eldar and Hero (2010), without the terms in 2 / p
        error = (squares + trace * trace) / (n + 1)
    else:  # Ledoit and Wolf (2004)
        error = (_mean_fourth_power(scaling, rows) - squares) / n
    partial = error < distance
    ratio = xp.where(error > 0, error, 0.0) / xp.where(partial & (distance > 0), distance, 1.0)
    return xp.where(partial, ratio, 1.0)


def _mean_fourth_power(scaling: Scaling, rows: Rows) -> Array:
    """Of the lengths of the scaled rows."""
    xp, wide = namespace(rows.like), scaling.factor.dtype

    def of_tile(tile: Block) -> Array:
        narrow = avoids_float64(tile.values) and not tracks_gradients(scaling.moments.offset)
        if narrow and holds_bytes(tile.values):
            squares = pieces.squared_lengths(scaling.apply_in_pairs(tile), pieces.FOR_FLOAT64)
        else:
            z = scaling.apply(tile, xp.float32 if narrow else wide)
            squares = cast(xp.sum(z * z, axis=2), wide)
        return xp.sum(scaling.shares(tile)[..., 0] * squares**2, axis=1)

    def of_block(block: Block) -> Array:
        X = block.values
        entry_bytes = pieces.entry_bytes(pieces.FOR_FLOAT64) if avoids_float64(X) else 32
        row_spans = tiles(X.shape[1], rows.n_problems * rows.n_columns * entry_bytes, X)
        return sum(of_tile(block.part(span)) for span in row_spans)

    return rows.reduce(of_block)
