"""The options of a principal component analysis."""

import numbers
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from mvarray._options import check_choice, check_count, check_flag
from mvarray._types import RandomState
from mvarray.data._checks.gaps import Gaps, Missing, check_missing

NComponents: TypeAlias = int | float | Literal["mle"] | None
Solver: TypeAlias = Literal["auto", "covariance_eigh", "full", "gram", "randomized", "arpack"]

_MISSING_CHOICES = get_args(Missing)


@dataclass(frozen=True)
class Plan:
    n_components: NComponents
    standardize: bool
    whiten: bool
    solver: Solver
    n_iterations: int | None
    n_oversamples: int
    random_state: RandomState
    gaps: Gaps


def make_plan(
    n_components: NComponents,
    standardize: bool,
    whiten: bool,
    svd_solver: Solver,
    iterated_power: int | Literal["auto"],
    n_oversamples: int,
    random_state: RandomState,
    missing: Missing,
) -> Plan:
    n_components = _check_n_components(n_components)
    solver = check_choice("svd_solver", svd_solver, get_args(Solver))
    if solver == "randomized" and isinstance(n_components, float | str):
        kind = "a string" if isinstance(n_components, str) else "a share"
        raise ValueError(
            f"n_components={n_components!r} cannot be {kind} with svd_solver='randomized', which "
            'needs a count. Pass an integer, or use svd_solver="auto".'
        )
    if solver in ("randomized", "arpack") and n_components == 0:
        raise ValueError(
            "n_components=0 must be between 1 and min(n_samples, n_features) with "
            f'svd_solver={solver!r}. For a model with no components, use svd_solver="auto".'
        )
    return Plan(
        n_components,
        check_flag("standardize", standardize),
        check_flag("whiten", whiten),
        solver,
        None
        if iterated_power == "auto"
        else check_count("iterated_power", iterated_power, least=0),
        check_count("n_oversamples", n_oversamples, least=0),
        random_state,
        check_missing(missing, _MISSING_CHOICES),
    )


def _check_n_components(n_components: Any) -> NComponents:
    if n_components is None:
        return None
    if isinstance(n_components, str):
        check_choice("n_components", n_components, ("mle",))
        return "mle"
    if isinstance(n_components, numbers.Integral) or not isinstance(n_components, numbers.Real):
        return check_count("n_components", n_components, least=0)
    if not 0 < float(n_components) < 1:
        raise ValueError(
            f"n_components must be an integer, or a share of the variance above 0 and below 1, "
            f"but got {n_components}. None keeps every component."
        )
    return float(n_components)
