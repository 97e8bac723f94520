"""A uniform component for the rows that belong to no Gaussian (Banfield and Raftery 1993).

Among weights, counts and posteriors it comes last, and its label is −1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvarray._options import check_number
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._density import Density, log_of
from mvarray_backends.arrays import (
    Array,
    cast,
    from_host,
    item_bytes,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.gaussian import WhitenedMoments

LABEL = -1
FIRST_SHARE = 0.05
"""For a start that gives it none, since EM never raises a weight of 0."""


class Noise(NamedTuple):
    log_volume: Array
    """(b,): the density is one over the volume, at any row."""
    bounds: Array
    """(b, 2, p): the lowest and highest corner of a box of that volume, to draw rows from."""

    def log_sides(self) -> Array:
        """(b, p), which sum to ``log_volume``. Constant columns share what the others leave."""
        xp, wide = namespace(self.bounds), widest_float(self.bounds)
        sides = cast(self.bounds[:, 1, :], wide) - cast(self.bounds[:, 0, :], wide)
        is_known = (sides > 0) & xp.isfinite(sides)
        logs = xp.log(xp.where(is_known, sides, 1.0))
        takers = cast(~is_known | xp.all(is_known, axis=1, keepdims=True), wide)
        left = (cast(self.log_volume, wide) - xp.sum(logs, axis=1)) / xp.sum(takers, axis=1)
        return logs + takers * left[:, None]


def check_noise(noise: Any) -> bool | float:
    if noise is None or isinstance(noise, bool | np.bool_):
        return bool(noise)
    return check_number("noise, if not True or False,", noise, positive=True)


def bounding_box(rows: Rows) -> np.ndarray:
    """Each column's least and greatest value (b, 2, p) among the rows that have weight."""
    xp, has_gaps = namespace(rows.like), rows.has_gaps

    def of_tile(tile: Block) -> Array:
        lows = highs = tile.values
        if has_gaps:
            gaps = xp.isnan(lows)
            lows, highs = xp.where(gaps, xp.inf, lows), xp.where(gaps, -xp.inf, highs)
        if tile.weights is not None:
            counts = tile.weights[..., None] > 0
            lows, highs = xp.where(counts, lows, xp.inf), xp.where(counts, highs, -xp.inf)
        return xp.stack([-xp.min(lows, axis=1), xp.max(highs, axis=1)], axis=1)

    def summarize(block: Block) -> Array:
        tiles = block.tiles(3 * block.values.shape[2] * item_bytes(block.values))
        return xp.max(xp.stack([of_tile(tile) for tile in tiles]), axis=0)

    return to_host(rows.reduce(summarize, xp.maximum)) * np.array([[-1.0], [1.0]])


def noise_in(
    box: np.ndarray, flat_sides: np.ndarray, given_log_volume: np.ndarray | None, like: Array
) -> Noise:
    """Noise over ``box``, or over a box of that centre and shape with the given volume (b,).

    A constant column would leave no volume, so it has the length in ``flat_sides`` (b, p).
    """
    low, high = box[:, 0], box[:, 1]
    log_sides = np.log(np.where(high > low, high - low, flat_sides))
    log_volume = log_sides.sum(axis=1)
    with np.errstate(over="ignore"):  # only draws need the corners
        if given_log_volume is not None:
            log_sides += (given_log_volume - log_volume)[:, None] / box.shape[2]
            log_volume = given_log_volume
            box = (low + high)[:, None] / 2 + np.exp(log_sides)[:, None] * [[-0.5], [0.5]]
        bounds = from_host(box, like, like.dtype)
    return Noise(from_host(log_volume, like, widest_float(like)), bounds)


def with_flat_gaussian(means: Array, whiteners: Array) -> tuple[Array, Array]:
    """One more Gaussian, with a precision of 0, which is how the E-step takes the noise."""
    xp = namespace(means)
    own = xp.broadcast_to(whiteners, (*means.shape[:2], *whiteners.shape[2:]))
    return (
        xp.concat([means, means[:, :1, :]], axis=1),
        xp.concat([own, xp.zeros_like(own[:, :1, ...])], axis=1),
    )


def without_flat_gaussian(moments: Any, whiteners: Array) -> WhitenedMoments:
    """All the counts, and the other sums as the Gaussians with ``whiteners`` alone have them."""
    counts, first, second = moments
    first, second = first[:, :-1, :], second[:, :-1, ...]
    if whiteners.shape[1] < second.shape[1]:
        second = namespace(second).sum(second, axis=1, keepdims=True)
    return WhitenedMoments(counts, first, second)


class NoisyDensity(Density):
    """``gaussians``, whose weights leave ``weight`` (b,) to the ``noise``."""

    def __init__(self, gaussians: Density, weight: Array, noise: Noise) -> None:
        xp, wide = namespace(weight), widest_float(weight)
        self.gaussians, self.noise, self.n_columns = gaussians, noise, gaussians.n_columns
        last = cast(weight, gaussians.weights.dtype)[:, None]
        self.weights = xp.concat([gaussians.weights, last], axis=1)
        self.level = log_of(cast(weight, wide)) - cast(noise.log_volume, wide)

    def log_joint(self, X: Array) -> Array:
        xp, terms = namespace(X), self.gaussians.log_joint(X)
        level = cast(self.level, terms.dtype)[:, None, None]
        return xp.concat([terms, xp.broadcast_to(level, (*terms.shape[:2], 1))], axis=2)

    def sampler(self) -> Callable[[int, int, int, np.random.Generator], np.ndarray]:
        gaussian, bounds = self.gaussians.sampler(), to_host(self.noise.bounds)

        def draw(problem: int, component: int, count: int, rng: np.random.Generator) -> np.ndarray:
            if component < self.gaussians.weights.shape[1]:
                return gaussian(problem, component, count, rng)
            low, high = bounds[problem]
            return rng.uniform(low, high, (count, len(low)))

        return draw

    def named(self, components: Array) -> Array:
        is_noise = components == self.gaussians.weights.shape[1]
        return namespace(components).where(is_noise, LABEL, components)
