"""From a fit in working units to its result in the caller's units and rows."""

from functools import partial
from typing import Any

from mvarray.cluster._kmeans.assignment import marked
from mvarray.cluster._kmeans.fitting import Fit
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.result import KMeansResult
from mvarray.cluster._kmeans.space import Space
from mvarray.cluster._kmeans.statistics import inertia_and_weight, partition_inertia
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, cast, epsilon, join, namespace


def assemble(
    space: Space, geometry: Geometry, fit: Fit, missing: MissingPairwise, compute_labels: bool
) -> KMeansResult:
    rows, centers = space.rows, space.to_data(geometry, fit.run.centers)
    if space.standard is not None:
        fit = _as_rounded(rows, geometry, fit, space.standard.apply(centers))
    run, labels = fit.run, None
    if fit.labels is not None:
        labels = rows.omitted.put_back(rows.restore(fit.labels), -1)
    elif compute_labels:
        nearest = rows.collect(partial(_nearest_labels, geometry, run.centers))
        labels = rows.omitted.put_back(nearest, -1)
    both = geometry.reported_inertia(join([run.history, fit.inertia[:, None]], axis=1), rows.like)

    def given(x: Array | None) -> Any:
        return None if x is None else rows.to_home(rows.restore(x))

    overall, (origin, scale) = space.overall(), space.standard or (None, None)
    if overall is None and fit.spread is not None:
        deviations = cast(namespace(centers).sqrt(fit.spread.variances), centers.dtype)
        overall = geometry.to_data_units(fit.spread.means), geometry.to_data_units(deviations)
    return KMeansResult(
        centers=given(centers),
        labels=rows.to_home(labels),
        inertia=given(both[:, -1]),
        n_iter=given(run.n_iter),
        converged=given(run.converged),
        history=given(both[:, :-1]),
        _metric=space.metric,
        _feature_names=rows.column_names,
        scale=given(scale),
        _origin=given(origin),
        _missing=missing,
        _sizes=given(fit.sizes),
        _overall=None if overall is None else (given(overall[0]), given(overall[1])),
    )


def _as_rounded(rows: Rows, geometry: Geometry, fit: Fit, rounded: Array) -> Fit:
    """The fit with the centres that ``predict`` will see, which the data's units have rounded."""
    xp, centers, inertia = namespace(rounded), geometry.to_working_units(rounded), fit.inertia
    if fit.sizes is not None:
        shifts = cast(xp.sum((centers - fit.run.centers) ** 2, axis=2), fit.sizes.dtype)
        is_off = xp.sum(fit.sizes * shifts, axis=1) > epsilon(centers) * inertia
        if bool(xp.any(is_off)):
            if fit.labels is None:
                inertia = xp.where(is_off, inertia_and_weight(rows, geometry, centers)[0], inertia)
            else:
                inertia = partition_inertia(rows, geometry, fit.labels, centers)
    return fit._replace(run=fit.run._replace(centers=centers), inertia=inertia)


def _nearest_labels(geometry: Geometry, centers: Array, block: Block) -> Array:
    # A block that the fit has left no state gets none, as no other pass follows.
    found = geometry.nearest(block, centers, remember=block.cache.search is not None)[0]
    return marked(found, -1, block) if geometry.has_gaps else found
