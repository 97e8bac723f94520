"""``rotate``, and the order and signs that factors are given."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from mvarray._options import check_choice, check_count, check_flag, check_number
from mvarray._public import result_class
from mvarray._reporting import name_problems, warn_convergence
from mvarray._types import ArrayLike
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.decomposition._rotation.oblique import oblimin, promax
from mvarray.decomposition._rotation.orthomax import orthomax
from mvarray.linalg._matrices import identity
from mvarray.stats._output import like_input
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
from mvarray_backends.portable.directions import unit_rows
from mvarray_backends.portable.eigh import column_signs

Rotation: TypeAlias = Literal["varimax", "quartimax", "equamax", "promax", "oblimin"]
OBLIQUE = ("promax", "oblimin")


@result_class
@dataclass(frozen=True, eq=False)
class RotationResult:
    """The result of ``rotate``.

    Attributes
    ----------
    loadings : array of shape (..., p, m)
        The pattern matrix, which is the given loadings @ ``rotation``.
    rotation : array of shape (..., m, m)
        Orthogonal, unless the method is oblique.
    factor_correlation : array of shape (..., m, m)
        The identity, unless the method is oblique.
    converged : boolean array of shape (...)
        Whether the rotation settled within ``max_iter``.

    Examples
    --------
    >>> import numpy as np
    >>> import mvarray
    >>> loadings = [[0.6, 0.6], [0.5, 0.7], [0.6, -0.4], [0.5, -0.5]]
    >>> result = mvarray.rotate(loadings, "promax")
    >>> np.allclose(loadings @ result.rotation, result.loadings)
    True
    """

    loadings: Array
    rotation: Array
    factor_correlation: Array
    converged: Array


def rotate(
    loadings: ArrayLike,
    method: Rotation = "varimax",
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
    method : {"varimax", "quartimax", "equamax", "promax", "oblimin"}, default "varimax"
        The last two are oblique, and need loadings of full rank. Oblimin is direct, with γ = 0.
    normalize : bool, optional
        Kaiser's normalisation: give all rows one length while rotating. As in R, the default is
        True for varimax and for the varimax step of promax, and False for the others.
    power : float, default 4
        The power of promax's target, at least 1.
    max_iter : int, default 5000
        The most sweeps over all pairs of factors, and the most steps of oblimin.
    tol : float, default 1e-9
        The angle in radians at which to stop, or for oblimin the relative gradient.

    Returns
    -------
    RotationResult
        Factors fall in the variance they explain, and each one's largest loading is positive.

    References
    ----------
    Kaiser, H. F. (1958). The varimax criterion for analytic rotation in factor analysis.
    Psychometrika 23, 187–200.

    Hendrickson, A. E. and White, P. O. (1964). Promax: a quick method for rotation to oblique
    simple structure. British Journal of Statistical Psychology 17, 65–70.

    Jennrich, R. I. and Sampson, P. F. (1966). Rotation for simple loadings. Psychometrika 31,
    313–323.

    Jennrich, R. I. (2002). A simple general method for oblique rotation. Psychometrika 67, 7–19.

    Examples
    --------
    >>> import mvarray
    >>> loadings = [[0.6, 0.6], [0.5, 0.7], [0.6, -0.4], [0.5, -0.5]]
    >>> mvarray.rotate(loadings, "varimax").loadings.round(2).tolist()
    [[0.85, 0.08], [0.86, -0.06], [0.08, 0.72], [-0.06, 0.7]]
    """
    check_choice("method", method, get_args(Rotation))
    if check_number("power", power) < 1:
        raise ValueError(f"power must be at least 1, but got {power}.")
    max_iter, tol = check_count("max_iter", max_iter), check_number("tol", tol)
    rows = as_rows(loadings, name="loadings")
    given = cast(rows.whole().values, widest_float(rows.like))
    rotation, correlation, converged = find_rotation(
        given, rows, method, normalize, power, max_iter, tol
    )
    return RotationResult(
        like_input(given @ rotation, rows),
        like_input(rotation, rows),
        like_input(correlation, rows),
        rows.restore(converged),
    )


def find_rotation(
    loadings: Array,
    rows: Rows,
    method: Rotation | None,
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
    largest = xp.max(xp.abs(loadings), axis=(1, 2), keepdims=True)
    loadings = loadings / xp.where(largest > 0, largest, 1.0)
    rotation = correlation = identity(loadings) + full((n_problems, 1, 1), 0, loadings)
    converged = full((n_problems,), True, loadings, xp.bool)

    if method is not None and m > 1:
        rotated = unit_rows(loadings)[0] if normalize else loadings
        gamma = {"quartimax": 0, "equamax": m / 2}.get(method, 1)
        rotation, converged = orthomax(rotated, gamma, max_iter, tol)
        if method in OBLIQUE:
            _check_full_rank(loadings, rows, method)
            if method == "promax":
                rotation = rotation @ promax(loadings @ rotation, power)
            else:
                rotation, converged = oblimin(rotated, rotation, max_iter, tol)
            inverse = xp.linalg.inv(rotation)
            correlation = xp.where(correlation > 0, 1.0, inverse @ inverse.mT)
        if not (done := to_host(converged)).all():
            warn_convergence(
                f"The {method} rotation did not converge in {max_iter} iterations"
                f"{name_problems(~done, rows.batch_shape)}. Standardise the variables, pass "
                "normalize=True, or call rotate with a larger max_iter."
            )

    rotated = loadings @ rotation
    order = xp.argsort(-factor_variances(rotated, correlation), axis=1, stable=True)
    arrangement = cast(arange(m, order)[:, None] == order[:, None, :], loadings.dtype)
    signs = column_signs(cast(rotated @ arrangement, rows.like.dtype))
    arrangement = arrangement * cast(signs, loadings.dtype)
    return rotation @ arrangement, arrangement.mT @ correlation @ arrangement, converged


def factor_variances(loadings: Array, correlation: Array) -> Array:
    """What each factor explains (b, m). Correlated factors split what they share."""
    return namespace(loadings).sum((loadings @ correlation) * loadings, axis=1)


def _check_full_rank(loadings: Array, rows: Rows, method: str) -> None:
    sizes = to_host(namespace(loadings).linalg.svdvals(loadings))
    ranks = np.sum(sizes > 16 * epsilon(rows.like) * sizes[:, :1], axis=1)
    if (short := ranks < loadings.shape[2]).any():
        raise ValueError(
            f"The loadings of {loadings.shape[2]} factors have rank {ranks[short][0]}"
            f"{name_problems(short, rows.batch_shape)}, so {method} is not defined. "
            "Use fewer factors, or an orthogonal rotation."
        )
