"""Fit a Gaussian mixture."""

from typing import Literal, get_args

from mvarray._types import ArrayLike, Data, Device, Path, RandomState, Weights
from mvarray.data._checks.gaps import MissingML, check_missing
from mvarray.data._sources import as_rows
from mvarray.mixture._gaussian.fit import fit_from_options
from mvarray.mixture._gaussian.models import CovarianceType
from mvarray.mixture._gaussian.prior import MixturePrior
from mvarray.mixture._gaussian.result import GaussianMixtureResult
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._given import Effort, check_n_components
from mvarray.mixture._starts import MixtureInit


def gaussian_mixture(
    X: Data,
    n_components: int,
    *,
    covariance_type: CovarianceType = "full",
    init: MixtureInit = "kmeans",
    init_labels: ArrayLike | None = None,
    weights_init: ArrayLike | None = None,
    means_init: ArrayLike | None = None,
    covariances_init: ArrayLike | None = None,
    precisions_init: ArrayLike | None = None,
    reg_covar: float | Literal["auto"] = "auto",
    n_init: int = 1,
    max_iter: int = 100,
    tol: float = 1e-3,
    sample_weight: Weights | None = None,
    random_state: RandomState = None,
    verbose: bool | int = False,
    checkpoint: Path | None = None,
    device: Device | None = None,
    prior: MixturePrior | None = None,
    noise: bool | float | None = False,
    accelerate: bool = True,
    missing: MissingML = "raise",
    standardize: bool = False,
) -> GaussianMixtureResult:
    """Fit a mixture of ``n_components`` Gaussians by EM.

    Parameters
    ----------
    X : array (..., n, p)
        One observation a row. Leading axes hold independent problems. One problem may also be a
        ``.npy`` path, a list of shards, a source of blocks or a Dask array.
    n_components : int
        k, from 1 to n.
    covariance_type : str, default "full"
        "full", "tied", "diag" or "spherical", or three letters that say whether volume, shape and
        orientation are Equal, Variable or the Identity: EII, VII, EEI, VEI, EVI, VVI, EEE, VEE,
        EVE, VVE, EEV, VEV, EVV or VVV.
    init : {"kmeans", "k-means++", "random_from_data", "random"}, default "kmeans"
        The partition that the first M-step sees: that of k-means, the nearest of k-means++ seeds,
        the nearest of random rows, or a random one.
    init_labels : integer array (..., n), optional
        A partition to use instead. With ``noise``, −1 marks the rows that start there.
    weights_init : array (..., k), optional
        Starting weights. Whatever is not given of the start comes from the partition. With
        ``noise``, that starts with what they leave of 1, or with 0.05 if they leave nothing.
    means_init : array (..., k, p), optional
        Starting means. Without ``init_labels``, the partition is then by nearest mean.
    covariances_init : array shaped like the result's covariances, optional
        Starting covariances. Pass an earlier result's weights, means and these to continue it.
    precisions_init : array shaped like the result's covariances, optional
        Their inverses, in place of them.
    reg_covar : float or "auto", default "auto"
        What is added to each variance. "auto" is 10⁻⁶ of that variable's variance, or of its
        pooled variance within components once that is smaller.
    n_init : int, default 1
        Restarts, at most 100,000. The highest likelihood wins, but a degenerate fit never beats a
        sound one. From 2 on, the last third of the k-means starts see whitened rows.
    max_iter : int, default 100
        The most iterations of one run. 0 gives the start itself.
    tol : float, default 1e-3
        Stop when the log-likelihood per unit of weight changes by less than this.
    sample_weight : array (n,) or (..., n), optional
        How many times each row counts.
    random_state : int, Generator or RandomState, optional
        The source of the starts. A seed gives the same ones on every backend.
    verbose : bool, default False
        Show a progress bar.
    checkpoint : path, optional
        Keep the progress in this file. After a kill, the same call resumes from it.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    prior : "default", optional
        Maximise the posterior under mclust's conjugate prior, which keeps components from
        collapsing. VEE, EVE, VVE and EVV have none.
    noise : bool or float, default False
        Add a uniform component for outliers, with label −1. Its density is one over this volume,
        or with True over that of the data's bounding box.
    accelerate : bool, default True
        If ``tol`` is above 0 and below 1e-3, extrapolate once 20 iterations have passed. The
        likelihood still never falls. With False, every iteration is plain EM.
    missing : {"raise", "drop", "ml"}, default "raise"
        Refuse NaN, fit the complete rows, or maximise the likelihood of all observed values. New
        rows are treated alike. A row that is dropped, or has no value, gets label −1.
    standardize : bool, default False
        Take the start, the covariance model's constraints and ``reg_covar`` in units of the
        columns' standard deviations. Parameters and likelihoods stay in the data's own units.

    Returns
    -------
    GaussianMixtureResult
        The best run, for each problem.

    References
    ----------
    Dempster, A. P., Laird, N. M. and Rubin, D. B. (1977). Maximum likelihood from incomplete data
    via the EM algorithm. Journal of the Royal Statistical Society B 39.

    Celeux, G. and Govaert, G. (1995). Gaussian parsimonious clustering models. Pattern Recognition
    28.

    Fraley, C. and Raftery, A. E. (2007). Bayesian regularization for normal mixture estimation and
    model-based clustering. Journal of Classification 24.

    Varadhan, R. and Roland, C. (2008). Simple and globally convergent methods for accelerating the
    convergence of any EM algorithm. Scandinavian Journal of Statistics 35.

    Examples
    --------
    >>> import mvarray
    >>> fit = mvarray.gaussian_mixture([[0], [2], [20], [24]], 2, random_state=0)
    >>> sorted(fit.means[:, 0].round(3).tolist())
    [1.0, 22.0]
    >>> sorted(fit.covariances[:, 0, 0].round(3).tolist())
    [1.0, 4.0]
    """
    rows = as_rows(
        X, sample_weight, device=device, gaps=check_missing(missing, get_args(MissingML))
    )
    k, effort = check_n_components(n_components, rows), Effort(n_init, max_iter, tol)
    given = Given(weights_init, means_init, covariances_init, precisions_init, labels=init_labels)
    given = given if device is None else given.moved_to(rows.like)
    fit = fit_from_options(
        rows,
        k,
        given,
        effort,
        covariance_type=covariance_type,
        init=init,
        reg_covar=reg_covar,
        prior=prior,
        noise=noise,
        accelerate=accelerate,
        missing=missing,
        standardize=standardize,
        random_state=random_state,
        checkpoint=checkpoint,
        verbose=verbose,
    )
    fit.warn_of_trouble()
    return fit.result()
