"""The names of the metrics, and the options that each one takes."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from mvarray._errors import ValueAndTypeError
from mvarray._options import check_flag, check_number
from mvarray._types import ArrayLike
from mvarray.data._checks.gaps import REFUSED, Gaps, MissingPairwise, check_missing

MetricName: TypeAlias = Literal[
    "euclidean",
    "sqeuclidean",
    "cosine",
    "correlation",
    "manhattan",
    "chebyshev",
    "minkowski",
    "seuclidean",
    "mahalanobis",
    "braycurtis",
    "canberra",
    "jensenshannon",
    "haversine",
    "nan_euclidean",
    "hamming",
    "jaccard",
    "dice",
    "rogerstanimoto",
    "russellrao",
    "sokalsneath",
    "yule",
    "matching",
    "cityblock",
    "l1",
    "l2",
]
MetricLike: TypeAlias = MetricName | Callable[..., Any]
MetricOrPrecomputed: TypeAlias = MetricLike | Literal["precomputed"]

NAMES: tuple[str, ...] = get_args(MetricName)
FUNCTION = "callable"
"""The name of any metric that is a function."""

_MISSING = get_args(MissingPairwise)
_RAISE = check_missing("raise", _MISSING)
_ALIASES = {
    "euclidean": ("l2", "euclid", "eu", "e"),
    "sqeuclidean": ("sqeuclid", "sqe"),
    "cosine": ("cos",),
    "correlation": ("co",),
    "manhattan": ("cityblock", "l1", "cblock", "cb", "c"),
    "chebyshev": ("chebychev", "cheby", "cheb", "ch"),
    "minkowski": ("pnorm", "mi", "m"),
    "seuclidean": ("se", "s"),
    "mahalanobis": ("mahal", "mah"),
    "jensenshannon": ("js",),
    "hamming": ("matching", "hamm", "ha", "h"),
    "jaccard": ("jacc", "ja", "j"),
}
_MEANINGS = {name: name for name in NAMES} | {
    alias: name for name, aliases in _ALIASES.items() for alias in aliases
}
_METRIC_OF_OPTION = {"p": "minkowski", "V": "seuclidean", "VI": "mahalanobis"}
_UNWEIGHTED = ("seuclidean", "mahalanobis", "jensenshannon", "haversine", "precomputed")
_OF_WHOLE_ROWS = ("mahalanobis", "jensenshannon", "haversine")
_NAMED_POWERS = {1.0: "manhattan", 2.0: "euclidean", math.inf: "chebyshev"}


class MetricChoice(NamedTuple):
    """A checked metric and its options, before it has seen data."""

    name: str
    power: float = 2.0
    V: ArrayLike | None = None
    VI: ArrayLike | None = None
    gaps: Gaps = REFUSED
    w: ArrayLike | None = None
    function: Callable[[Any, Any], Any] | None = None
    """If the metric is one, with its keywords bound."""


def choose_metric(
    metric: str | Callable[..., Any],
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    *,
    w: ArrayLike | None = None,
    keywords: Mapping[str, Any] | None = None,
    precomputed: bool = False,
    gaps: Gaps = REFUSED,
) -> MetricChoice:
    """A function is called with ``keywords``, and with whichever of the four options are given."""
    options = {"p": p, "V": V, "VI": VI, "w": w}
    given = {option: value for option, value in options.items() if value is not None}
    if callable(metric):
        if keywords or not _is_scipy_metric(metric):
            given |= keywords or {}
            function = partial(metric, **given) if given else metric
            return MetricChoice(FUNCTION, gaps=gaps, function=function)
        metric = metric.__name__
    name = _meaning(metric, precomputed)
    if given or keywords:
        _check_options(name, given, keywords or {})
    if name == "nan_euclidean":
        is_squared = check_flag("squared", (keywords or {}).get("squared", False))
        name, gaps = "sqeuclidean" if is_squared else "euclidean", _with_gaps_allowed(gaps)
    if name in _OF_WHOLE_ROWS or w is not None:
        gaps = _without_pairwise(
            gaps, f'metric="{name}"' if w is None else "a metric with weights w"
        )
    if name != "minkowski":
        return MetricChoice(name, V=V, VI=VI, gaps=gaps, w=w)
    infinite = isinstance(p, float | np.floating) and p == math.inf
    power = 2.0 if p is None else math.inf if infinite else check_number("p", p, positive=True)
    return MetricChoice(_NAMED_POWERS.get(power, name), power, gaps=gaps, w=w)


def distance_gaps(missing: MissingPairwise, metric: object = None) -> Gaps:
    """The checked option of a call that measures pairs of rows, perhaps as ``metric`` widens it."""
    is_default = type(missing) is str and missing == "raise"
    gaps = _RAISE if is_default else check_missing(missing, _MISSING)
    return (
        _with_gaps_allowed(gaps) if isinstance(metric, str) and metric == "nan_euclidean" else gaps
    )


def _is_scipy_metric(function: Callable[..., Any]) -> bool:
    """Such a function stands for its name, which is far faster, and serves every library."""
    is_scipys = getattr(function, "__module__", None) == "scipy.spatial.distance"
    # A wrapper takes the name and the module of what it wraps, but may compute anything.
    return (
        is_scipys
        and getattr(function, "__name__", None) in NAMES
        and not hasattr(function, "__wrapped__")
    )


def _meaning(metric: object, precomputed: bool) -> str:
    if isinstance(metric, str):
        # SciPy ignores the case, and has a second version of each metric under this prefix.
        if name := _MEANINGS.get(metric) or _MEANINGS.get(metric.lower().removeprefix("test_")):
            return name
        if precomputed and metric == "precomputed":
            return metric
    listed = ", ".join(map(repr, (*NAMES, "precomputed") if precomputed else NAMES))
    raise (ValueError if isinstance(metric, str) else ValueAndTypeError)(
        f"metric must be one of {listed}, or a function of two rows, but got {metric!r}."
    )


def _check_options(name: str, given: Mapping[str, Any], keywords: Mapping[str, Any]) -> None:
    for keyword in keywords:
        if (name, keyword) != ("nan_euclidean", "squared"):
            raise TypeError(
                f"Got an unexpected keyword argument {keyword!r}, which is no option of "
                f"metric={name!r}. Only a function as the metric takes further keywords."
            )
    for option, owner in _METRIC_OF_OPTION.items():
        if option in given and name != owner:
            raise ValueAndTypeError(
                f"{option} belongs to metric={owner!r}, but metric is {name!r}. "
                f"Leave {option} out, or change the metric."
            )
    if "w" in given and name in (*_UNWEIGHTED, "nan_euclidean"):
        raise ValueAndTypeError(
            f"metric={name!r} takes no weights. Leave w out, or change the metric."
        )


def _with_gaps_allowed(gaps: Gaps) -> Gaps:
    return gaps._replace(missing="pairwise") if gaps.are_refused else gaps


def _without_pairwise(gaps: Gaps, what: str) -> Gaps:
    if gaps.missing == "pairwise":
        other = ', or metric="seuclidean"' if "mahalanobis" in what else ""
        raise ValueError(
            f'missing="pairwise" has no meaning for {what}, which needs all the coordinates of a '
            f'row. Pass missing="drop"{other}.'
        )
    return gaps._replace(choices=tuple(way for way in gaps.choices if way != "pairwise"))
