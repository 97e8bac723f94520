"""Fit a Gaussian mixture."""

from typing import Any

from mvarray._types import Path, RandomState
from mvarray.data._sources import as_rows
from mvarray.mixture._gaussian.fit import GaussianMixtureResult
from mvarray.mixture._gaussian.resumable import fit_with_restarts
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._given import check_n_components
from mvarray.mixture._restarts import Stopping


def gaussian_mixture(
    X: Any,
    n_components: int,
    *,
    covariance_type: str = "full",
    init: str = "kmeans",
    init_labels: Any = None,
    weights_init: Any = None,
    means_init: Any = None,
    covariances_init: Any = None,
    precisions_init: Any = None,
    reg_covar: float | str = "auto",
    n_init: int = 1,
    max_iter: int = 100,
    tol: float = 1e-3,
    sample_weight: Any = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    checkpoint: Path | None = None,
    device: Any = None,
) -> GaussianMixtureResult:
    """Fit a mixture of ``n_components`` Gaussians by EM.

    Parameters
    ----------
    X : array (..., n, p)
        One observation a row. Leading axes are separate problems.
    n_components : int
    covariance_type : str
        "full", "tied", "diag" or "spherical", or three letters that say whether volume, shape and
        orientation are Equal, Variable or the Identity: EII, VII, EEI, VEI, EVI, VVI, EEE, VEE,
        EVE, VVE, EEV, VEV, EVV or VVV.
    init : "kmeans", "k-means++", "random_from_data" or "random"
        The partition that the first M-step sees: that of k-means, the nearest of k-means++ seeds,
        the nearest of random rows, or a random one.
    init_labels : integer array (..., n), optional
        A partition to use instead.
    weights_init : array (..., k), optional
    means_init : array (..., k, p), optional
    covariances_init, precisions_init : array shaped like the result's covariances, optional
        Starting parameters. What is missing comes from the partition, which with ``means_init``
        and no ``init_labels`` is by nearest mean. Pass an earlier result's to continue it.
    reg_covar : "auto" or float
        What is added to each variance. "auto" is 10⁻⁶ of that variable's variance, or of its
        pooled variance within components once that is smaller.
    n_init : int
        Restarts. The highest likelihood wins, but a degenerate fit never beats a sound one.
    max_iter : int
    tol : float
        Stop when the log-likelihood per unit of weight changes by less than this.
    sample_weight : array (..., n), optional
        How many times each row counts.
    random_state : int, Generator, RandomState or None
    verbose : bool
        Show a progress bar.
    checkpoint : path
        Keep the progress in this file. The same call resumes from it.
    device : str or device
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.

    Returns
    -------
    GaussianMixtureResult
    """
    rows = as_rows(X, sample_weight, device=device)
    k, stopping = check_n_components(n_components, rows), Stopping(max_iter, tol)
    given = Given(weights_init, means_init, covariances_init, precisions_init, labels=init_labels)
    given = given if device is None else given.moved_to(rows.like)
    fit = fit_with_restarts(
        rows,
        k,
        given,
        stopping,
        covariance_type=covariance_type,
        init=init,
        n_init=n_init,
        reg_covar=reg_covar,
        random_state=random_state,
        checkpoint=checkpoint,
        verbose=verbose,
    )
    fit.report()
    return fit.result()
