"""The options of a factor analysis, and how many factors the variables can carry."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from mvarray._options import MOST_REPEATS, check_choice, check_count, check_flag, check_number
from mvarray.data._checks.gaps import Gaps, Missing, check_missing
from mvarray.decomposition._rotation.function import Rotation
from mvarray.stats._estimates import Correlation, check_correlation

Method: TypeAlias = Literal["ml", "minres", "iterated", "principal"]

_MISSING_CHOICES = get_args(Missing)


@dataclass(frozen=True)
class Plan:
    method: Method
    rotation: Rotation | None
    normalize: bool | None
    standardize: bool
    correction: float
    min_uniqueness: float | None
    max_iter: int
    tol: float
    missing: Missing
    correlation: Correlation
    n_init: int | Literal["auto"]

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(Method))
        check_choice("rotation", self.rotation, (None, *get_args(Rotation)))
        check_flag("standardize", self.standardize)
        if self.normalize is not None:
            check_flag("normalize", self.normalize)
        if self.min_uniqueness is not None:
            check_number("min_uniqueness", self.min_uniqueness, positive=True, most=0.5)
        check_number("correction", self.correction, most=1)
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol)
        check_correlation("correlation", self.correlation, self.gaps)
        if isinstance(self.n_init, str):
            check_choice("n_init", self.n_init, ("auto",))
        else:
            check_count("n_init", self.n_init, most=MOST_REPEATS)

    @property
    def gaps(self) -> Gaps:
        return check_missing(self.missing, _MISSING_CHOICES)

    @property
    def in_standard_units(self) -> bool:
        """Ranks and latent variables have no units of their own."""
        return bool(self.standardize) or self.correlation != "pearson"


def too_many_factors(name: str, m: int, p: int, method: Method) -> str | None:
    """What is wrong, if the model has more parameters than the matrix has entries."""
    most = next(k for k in reversed(range(p)) if degrees_of_freedom(p, k) >= 0)
    if m <= most or method == "principal":
        return None
    remedy = f"Ask for at most {most}" if most else "Add variables, as one factor needs three"
    return (
        f"{name}={m} is too many factors for {p} variable(s): the degrees of freedom would be "
        f'negative, so the loadings are not determined. {remedy}, or use method="principal".'
    )


def degrees_of_freedom(p: int, m: int) -> int:
    return ((p - m) ** 2 - p - m) // 2
