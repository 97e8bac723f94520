"""``rotate``, and the order and signs that factors are given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._magnitudes import unit_rows
from mvarray._options import check_choice, check_count, check_flag, check_number
from mvarray._public import result_class
from mvarray._reporting import name_problems, warn_convergence
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.decomposition._latent import publish
from mvarray.decomposition._rotation.oblique import oblimin, promax
from mvarray.decomposition._rotation.orthomax import orthomax
from mvarray.stats._scaling import identity
from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    epsilon,
    full,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.eigh import column_signs

ROTATIONS = ("varimax", "quartimax", "equamax", "promax", "oblimin")
OBLIQUE = ("promax", "oblimin")


@result_class
@dataclass(frozen=True, eq=False)
class RotationResult:
    loadings: Array
    """(..., p, m): the pattern matrix, which is the given loadings @ ``rotation``."""
    rotation: Array
    """(..., m, m)"""
    factor_correlation: Array
    """(..., m, m): the identity, unless the rotation is oblique."""
    converged: Array
    """(...)"""


def rotate(
    loadings: Any,
    method: str = "varimax",
    *,
    normalize: bool | None = None,
    power: float = 4,
    max_iter: int = 5000,
    tol: float = 1e-9,
) -> RotationResult:
    """Rotate factor or PCA loadings towards simple structure.

    Parameters
    ----------
    loadings : array of shape (..., p, m)
        Of uncorrelated factors, one variable a row.
    method : "varimax", "quartimax", "equamax", "promax" or "oblimin"
        The last two are oblique.
    normalize : bool or None
        Kaiser's normalisation: give all rows one length while rotating. As in R, the default is
        True for varimax and for the varimax step of promax, and False for the others.
    power : float
        The power of promax's target.
    max_iter, tol
        The most sweeps or steps, and the angle or relative gradient at which to stop.

    Returns
    -------
    RotationResult
        Factors fall in the variance they explain, and each one's largest loading is positive.
    """
    check_choice("method", method, ROTATIONS)
    if check_number("power", power) < 1:
        raise ValueError(f"power must be at least 1, but got {power}.")
    max_iter, tol = check_count("max_iter", max_iter), check_number("tol", tol)
    rows = as_rows(loadings, name="loadings")
    given = cast(rows.whole().values, widest_float(rows.like))
    turn, correlation, converged = find_rotation(
        given, rows, method, normalize, power, max_iter, tol
    )
    return RotationResult(
        publish(given @ turn, rows),
        publish(turn, rows),
        publish(correlation, rows),
        rows.restore(converged),
    )


def find_rotation(
    loadings: Array,
    rows: Rows,
    method: str | None,
    normalize: bool | None,
    power: float = 4,
    max_iter: int = 5000,
    tol: float = 1e-9,
) -> tuple[Array, Array, Array]:
    """The rotation and factor correlations (b, m, m), and convergence (b,). None only arranges."""
    xp = namespace(loadings)
    n_problems, _, m = loadings.shape
    normalize = method in ("varimax", "promax") if normalize is None else normalize
    check_flag("normalize", normalize)
    loadings = _over(loadings, xp.max(xp.abs(loadings), axis=(1, 2), keepdims=True))
    turn = correlation = identity(loadings) + full((n_problems, 1, 1), 0, loadings)
    converged = full((n_problems,), True, loadings, xp.bool)

    if method is not None and m > 1:
        rotated = unit_rows(loadings)[0] if normalize else loadings
        gamma = {"quartimax": 0, "equamax": m / 2}.get(method, 1)
        turn, converged = orthomax(rotated, gamma, max_iter, tol)
        if method in OBLIQUE:
            _check_full_rank(loadings, rows, method)
            if method == "promax":
                turn = turn @ promax(loadings @ turn, power)
            else:
                turn, converged = oblimin(rotated, turn, max_iter, tol)
            inverse = xp.linalg.inv(turn)
            correlation = xp.where(correlation > 0, 1.0, inverse @ inverse.mT)
        if not (done := to_host(converged)).all():
            warn_convergence(
                f"The {method} rotation did not converge in {max_iter} iterations"
                f"{name_problems(~done, rows.batch_shape)}. Standardise the variables, pass "
                "normalize=True, or call rotate with a larger max_iter."
            )

    rotated = loadings @ turn
    order = xp.argsort(-factor_variances(rotated, correlation), axis=1, stable=True)
    arrangement = cast(arange(m, order)[:, None] == order[:, None, :], loadings.dtype)
    signs = column_signs(cast(rotated @ arrangement, rows.like.dtype))
    arrangement = arrangement * cast(signs, loadings.dtype)
    return turn @ arrangement, arrangement.mT @ correlation @ arrangement, converged


def factor_variances(loadings: Array, correlation: Array) -> Array:
    """What each factor explains (b, m). Correlated factors split what they share."""
    return namespace(loadings).sum((loadings @ correlation) * loadings, axis=1)


def _over(x: Array, size: Array) -> Array:
    return x / namespace(x).where(size > 0, size, 1.0)


def _check_full_rank(loadings: Array, rows: Rows, method: str) -> None:
    sizes = to_host(namespace(loadings).linalg.svdvals(loadings))
    ranks = np.sum(sizes > 16 * epsilon(rows.like) * sizes[:, :1], axis=1)
    if (short := ranks < loadings.shape[2]).any():
        raise ValueError(
            f"The loadings of {loadings.shape[2]} factors have rank {ranks[short][0]}"
            f"{name_problems(short, rows.batch_shape)}, so {method} is not defined. "
            "Use fewer factors, or an orthogonal rotation."
        )
