"""The normalising constant and mean length of the von Mises-Fisher distribution, on the host.

Both rest on the Bessel function I of order p/2 − 1, which underflows in high dimensions even in
SciPy's scaled form. Here it comes from the uniform expansion for large orders (Abramowitz and
Stegun 9.7.7) and the downward recurrence of ratios, which is stable.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

_LEAST_ORDER = 40
_N_TERMS = 9
_NEWTON_STEPS = 6


@cache
def _debye_polynomials() -> np.ndarray:
    """The coefficients of u₀(t), u₁(t), ... in rows, from their recurrence (9.3.10)."""
    t = Polynomial([0, 1])
    u, table = Polynomial([1]), np.zeros((_N_TERMS, 3 * _N_TERMS))
    for row in table:
        row[: len(u.coef)] = u.coef
        u = t**2 * (1 - t**2) * u.deriv() / 2 + ((1 - 5 * t**2) * u).integ() / 8
    return table


def _large_order(order: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(I(x) e⁻ˣ / x^order), and the ratio of the next order's I to this one's."""
    root = np.hypot(order, x)
    t = order / root
    series = Polynomial(order ** -np.arange(_N_TERMS, dtype=float) @ _debye_polynomials())
    total = series(t)
    log_scaled = (
        order**2 / (root + x)
        - order * np.log(order + root)
        + np.log(total**2 / (2 * np.pi * root)) / 2
    )
    # The ratio is the derivative of log(I(x) / x^order).
    ratio = x / (order + root) - x / root**2 * (0.5 + t * series.deriv()(t) / total)
    return log_scaled, ratio


def log_peak_and_length(n_features: int, kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-density at the mean direction, and the length of the mean, at each ``kappa``."""
    order = n_features / 2 - 1
    shift = max(0, int(_LEAST_ORDER - order))
    log_scaled, ratio = _large_order(order + shift, kappa)
    for above in order + np.arange(shift, 0, -1):
        divisor = 2 * above + kappa * ratio
        log_scaled, ratio = log_scaled + np.log(divisor), kappa / divisor
    return -n_features / 2 * np.log(2 * np.pi) - log_scaled, ratio


def concentration_for(n_features: int, length: np.ndarray) -> np.ndarray:
    """The maximum-likelihood concentration for a mean of this ``length``, from 0 to below 1."""
    kappa = length * (n_features - length**2) / ((1 - length) * (1 + length))
    # For a very tight component this limit is exact, and Newton's slope is rounding noise.
    gap = 1 - length
    tight = gap < 1e-6
    limit = (n_features - 1) / (2 * gap) - (n_features - 3) / 4
    kappa = np.where(tight | (length == 0), 1.0, kappa)
    for _ in range(_NEWTON_STEPS):
        _, found = log_peak_and_length(n_features, kappa)
        slope = (1 - found) * (1 + found) - (n_features - 1) * found / kappa
        kappa = np.clip(kappa - (found - length) / slope, kappa / 2, kappa * 2)
    return np.where(tight, limit, np.where(length == 0, 0.0, kappa))
