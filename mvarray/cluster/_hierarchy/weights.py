"""Weights of the rows of a tree, each a count of equal rows."""

from collections.abc import Sequence

import numpy as np

from mvarray._reporting import name_problems
from mvarray._types import Weights
from mvarray.cluster._hierarchy.merges import Merges
from mvarray.cluster._hierarchy.objects import Objects
from mvarray.data._checks.values import check_weights
from mvarray.data._rows.complete import no_complete_row_error
from mvarray.distance._metrics import MetricChoice
from mvarray_backends.arrays import detach, full, to_host, widest_float

# Ward's update multiplies two weights, which must not vanish in a float32 matrix.
_WIDEST_RATIO = 1e15


def checked_weights(
    sample_weight: Weights | None,
    problems: list[Objects],
    batch_shape: tuple[int, ...],
    choice: MetricChoice,
) -> Sequence[np.ndarray | None]:
    """Each problem's weights (n,), as float64 on the host."""
    if sample_weight is None:
        return [None] * len(problems)
    first = problems[0]
    option = {"seuclidean": "V", "mahalanobis": "VI"}.get(choice.name)
    if option and first.points is not None and getattr(choice, option) is None:
        raise ValueError(
            f"metric={choice.name!r} would estimate {option} without sample_weight. Pass {option} "
            "to linkage, from the weighted covariance, or scale X yourself."
        )
    n_given = first.count if first.kept is None else len(first.kept)
    no_columns = full((*batch_shape, n_given, 0), 0, first.like, widest_float(first.like))
    weights = to_host(detach(check_weights(sample_weight, no_columns))).astype(np.float64)
    if first.kept is not None:
        weights = np.array([w[one.kept] for w, one in zip(weights, problems, strict=True)])
        if (is_empty := weights.max(axis=1) == 0).any():
            raise no_complete_row_error("X" + name_problems(is_empty, batch_shape))
    least = weights.max(axis=1, keepdims=True) / _WIDEST_RATIO
    if (uneven := ((weights > 0) & (weights < least)).any(axis=1)).any():
        raise ValueError(
            f"The positive values of sample_weight differ by a factor above {_WIDEST_RATIO:g}"
            f"{name_problems(uneven, batch_shape)}. Set the smallest to 0."
        )
    return list(weights)


def with_weightless_rows(merges: Merges, weightless: np.ndarray, nearest: np.ndarray) -> Merges:
    """The ``merges`` of the other rows, after each row of the mask has joined its ``nearest``."""
    others, joining = np.flatnonzero(~weightless), np.flatnonzero(weightless)
    return Merges(
        np.concatenate([others[nearest], others[merges.lower]]),
        np.concatenate([joining, others[merges.higher]]),
        np.concatenate([np.zeros(len(joining)), merges.costs]),
    )
