"""The Gaussian mixture estimator."""

from typing import Any, Literal

import numpy as np

from mvarray._public import public_class
from mvarray._types import ArrayLike, Data, Device, Path, RandomState, Weights
from mvarray.data._checks.gaps import MissingML
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._density import criteria
from mvarray.mixture._gaussian.estimator_base import PEER_ADVICE, GaussianEstimator
from mvarray.mixture._gaussian.fit import fit_from_options
from mvarray.mixture._gaussian.models import CovarianceType, model_named
from mvarray.mixture._gaussian.outcome import GaussianFit
from mvarray.mixture._gaussian.prior import MixturePrior
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._given import Effort
from mvarray.mixture._starts import MixtureInit
from mvarray.stats._weights import warn_if_shares
from mvarray_backends.arrays import to_host


@public_class
class GaussianMixture(GaussianEstimator):
    """A Gaussian mixture with scikit-learn's interface and fourteen covariance models.

    Parameters
    ----------
    n_components : int, default 1
        k, from 1 to n.
    covariance_type : str, default "full"
        "full", "tied", "diag" or "spherical", or three letters that say whether volume, shape and
        orientation are Equal, Variable or the Identity: EII, VII, EEI, VEI, EVI, VVI, EEE, VEE,
        EVE, VVE, EEV, VEV, EVV or VVV.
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
    init_params : {"kmeans", "k-means++", "random_from_data", "random"}, default "kmeans"
        The partition that the first M-step sees: that of k-means, the nearest of k-means++ seeds,
        the nearest of random rows, or a random one.
    init_labels : integer array (n,), optional
        A partition to use instead. With ``noise``, −1 marks the rows that start there.
    weights_init : array (k,), optional
        Starting weights. Whatever is not given of the start comes from the partition. With
        ``noise``, that starts with what they leave of 1, or with 0.05 if they leave nothing.
    means_init : array (k, p), optional
        Starting means. Without ``init_labels``, the partition is then by nearest mean.
    precisions_init : array shaped like precisions_, optional
        The inverses of the starting covariances.
    random_state : int, Generator or RandomState, optional
        The source of the starts. A seed gives the same ones on every backend.
    warm_start : bool, default False
        Let each ``fit`` after the first continue from the fitted parameters.
    verbose : int, default 0
        Above 0, show a progress bar.
    verbose_interval : int, default 10
        No effect: the bar moves at every iteration.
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

    Attributes
    ----------
    weights_ : array (k,)
        The Gaussians' shares, which sum to 1 with ``noise_weight_``.
    means_ : array (k, p)
        The components' centres.
    covariances_, precisions_, precisions_cholesky_ : arrays
        (k,) for "spherical", (k, p) for "diag", (p, p) for "tied", and otherwise (k, p, p).
        After ``standardize=True``, "spherical" has the shape of "diag".
    labels_ : array (n,)
        Each row's most probable component, with −1 for noise.
    noise_weight_ : float
        The share of the uniform component, or 0 without one.
    noise_log_volume_ : float or None
        Minus that component's log-density.
    noise_bounds_ : array (2, p) or None
        The lowest and highest corner of the box that ``sample`` draws noise from.
    scale_ : array (p,) or None
        With ``standardize``, the standard deviations that the columns were divided by.
    converged_ : bool
        Whether ``tol`` ended the best run.
    degenerate_ : bool
        Whether a component is empty or has collapsed.
    n_iter_ : int
        The iterations of that run.
    n_parameters_ : int
        The free parameters, the weights included.
    log_likelihood_ : float
        The weighted sum over rows, at the fitted parameters.
    history_ : array (n_iter_,)
        That sum after each iteration, plus the log-density of any prior.
    lower_bound_ : float
        As in scikit-learn, that per unit of weight, before the last iteration.
    lower_bounds_ : tuple of n_iter_ floats
        The same before each iteration.
    n_features_in_ : int
        p.
    feature_names_in_ : array (p,)
        The column names, if the data had any.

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
    >>> model = mvarray.GaussianMixture(2, means_init=[[0], [20]]).fit([[0], [2], [20], [24]])
    >>> model.means_.round(3).tolist()
    [[1.0], [22.0]]
    >>> model.predict([[18], [3]]).tolist()
    [1, 0]
    """

    # For models from before these parameters.
    prior: MixturePrior | None = None
    noise: bool | float | None = False
    accelerate: bool = True
    standardize: bool = False

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: CovarianceType = "full",
        tol: float = 1e-3,
        reg_covar: float | Literal["auto"] = "auto",
        max_iter: int = 100,
        n_init: int = 1,
        init_params: MixtureInit = "kmeans",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        init_labels: ArrayLike | None = None,
        random_state: RandomState = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        checkpoint: Path | None = None,
        device: Device | None = None,
        prior: MixturePrior | None = None,
        noise: bool | float | None = False,
        accelerate: bool = True,
        missing: MissingML = "raise",
        standardize: bool = False,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.init_labels = init_labels
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval
        self.checkpoint = checkpoint
        self.device = device
        self.prior = prior
        self.noise = noise
        self.accelerate = accelerate
        self.missing = missing
        self.standardize = standardize

    def bic(self, X: Data, sample_weight: Weights | None = None) -> float:
        """The Bayesian information criterion (Schwarz 1978). Lower is better.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        float
            d log n − 2L, for d parameters and the log-likelihood L.
        """
        return self._criterion("bic", X, sample_weight)

    def aic(self, X: Data, sample_weight: Weights | None = None) -> float:
        """Akaike's (1974) information criterion. Lower is better.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        float
            2d − 2L, for d parameters and the log-likelihood L.
        """
        return self._criterion("aic", X, sample_weight)

    def icl(self, X: Data, sample_weight: Weights | None = None) -> float:
        """The integrated completed likelihood (Biernacki et al. 2000). Lower is better.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        float
            BIC minus twice the summed log posteriors of the predicted labels.
        """
        return self._criterion("icl", X, sample_weight)

    def _criterion(self, name: str, X: Any, sample_weight: Any) -> float:
        rows = self._rows_to_apply(name, "means_", X, sample_weight)
        weight, *totals = self._density(rows).totals(rows)
        warn_if_shares(rows, name.upper(), to_host(weight))
        (k, p), has_noise = self.means_.shape, self.noise_bounds_ is not None
        n_parameters = model_named(self.covariance_type).n_parameters(k, p, has_noise)
        return float(criteria(n_parameters, weight, *totals)[name][0])

    def _fit(self, rows: Rows, k: int, given: Given, effort: Effort, init: MixtureInit) -> None:
        fit = fit_from_options(
            rows,
            k,
            given,
            effort,
            covariance_type=self.covariance_type,
            init=init,
            reg_covar=self.reg_covar,
            prior=self.prior,
            noise=self.noise,
            accelerate=self.accelerate,
            missing=self.missing,
            standardize=self.standardize,
            random_state=self.random_state,
            checkpoint=self.checkpoint,
            verbose=self.verbose,
        )
        self._keep(fit)
        fit.warn_of_trouble(PEER_ADVICE)

    def _given_start(self, rows: Rows) -> Given:
        return Given(
            self._moved("weights_init", rows),
            self._moved("means_init", rows),
            precisions=self._moved("precisions_init", rows),
            labels=self._moved("init_labels", rows),
        )

    def _fitted_start(self, rows: Rows, n_components: int) -> Given:
        given = super()._fitted_start(rows, n_components)
        if self.covariance_type == "spherical" and bool(self.standardize) == (self.scale_ is None):
            raise ValueError(
                "A 'spherical' fit cannot continue once standardize has changed, because its "
                "spheres are in other units. Fit again with warm_start=False."
            )
        return given

    def _keep(self, fit: GaussianFit) -> None:
        result, state = fit.result(), fit.run.state
        self._keep_gaussians(fit, result.means, result.covariances, result.precisions_cholesky)
        self.weights_, self.labels_, self.history_ = result.weights, result.labels, result.history
        self.scale_, self._sizes = result.scale, result._sizes
        self.degenerate_, self.n_parameters_ = bool(fit.run.degenerate[0]), result.n_parameters
        has_prior = fit.em.components.prior is not None
        last = state.summary.log_likelihood if has_prior else state.history[:, -1]
        self.log_likelihood_ = float(last[0])
        if result.noise_log_volume is not None:
            self.noise_weight_, self.noise_bounds_ = float(result.noise_weight), result.noise_bounds
            self.noise_log_volume_ = float(result.noise_log_volume)
        elif self.noise_bounds_ is not None:  # left from an earlier fit
            del self.noise_weight_, self.noise_bounds_, self.noise_log_volume_
        self.lower_bounds_ = tuple((state.history[0, :-1] / fit.em.total_weight[0]).tolist())
        self.lower_bound_ = self.lower_bounds_[-1] if self.lower_bounds_ else -np.inf
