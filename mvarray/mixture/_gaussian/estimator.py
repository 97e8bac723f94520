"""The Gaussian mixture estimator."""

from typing import Any, Literal, Self, get_args

import numpy as np

from mvarray._options import check_choice, check_count
from mvarray._public import public_class
from mvarray._types import ArrayLike, Data, Device, Path, RandomState, Weights
from mvarray.data._checks.convert import move_argument
from mvarray.data._checks.gaps import MissingML
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._gaussian.factors import times_transpose
from mvarray.mixture._gaussian.fit import fit_from_options
from mvarray.mixture._gaussian.models import CovarianceType
from mvarray.mixture._gaussian.outcome import GaussianFit
from mvarray.mixture._gaussian.prior import MixturePrior
from mvarray.mixture._gaussian.scoring import GaussianScoring
from mvarray.mixture._gaussian.start import Given
from mvarray.mixture._given import Effort, check_n_components
from mvarray.mixture._starts import INITS, MixtureInit
from mvarray_backends.arrays import Array


@public_class
class GaussianMixture(GaussianScoring):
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

    missing: MissingML
    _missing_choices = get_args(MissingML)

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

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Fit the mixture by EM.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        y : ignored
            Accepted for pipelines.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        GaussianMixture
            This estimator.
        """
        with self._fitting(X, sample_weight) as rows:
            k, effort = (
                check_n_components(self.n_components, rows),
                Effort(self.n_init, self.max_iter, self.tol),
            )
            check_count("verbose_interval", self.verbose_interval)
            continues = self.warm_start and hasattr(self, "means_")
            given = (
                rows.from_home(self._fitted_start(rows, k))
                if continues
                else self._given_start(rows)
            )
            init = check_choice("init_params", self.init_params, INITS)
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
            fit.warn_of_trouble()
        return self

    def fit_predict(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Array:
        """Fit, and label the rows.

        Parameters
        ----------
        X : array (n, p), file or source of blocks
            One observation a row.
        y : ignored
            Accepted for pipelines.
        sample_weight : array (n,), optional
            How many times each row counts.

        Returns
        -------
        array (n,)
            ``labels_``.
        """
        return self.fit(X, sample_weight=sample_weight).labels_

    def _given_start(self, rows: Rows) -> Given:
        def moved(name: str) -> Any:
            value = getattr(self, name)
            return None if value is None else move_argument(value, name, rows.like)

        return Given(
            moved("weights_init"),
            moved("means_init"),
            precisions=moved("precisions_init"),
            labels=moved("init_labels"),
        )

    def _fitted_start(self, rows: Rows, n_components: int) -> Given:
        self._check_same_place("fit", rows, self.means_)
        self._check_fitted_shapes(n_components, rows.n_columns)
        if self.covariance_type == "spherical" and bool(self.standardize) == (self.scale_ is None):
            raise ValueError(
                "A 'spherical' fit cannot continue once standardize has changed, because its "
                "spheres are in other units. Fit again with warm_start=False."
            )
        return Given(
            self.weights_,
            self.means_,
            precisions_cholesky=self.precisions_cholesky_,
            earlier_score=self.lower_bound_,
            noise_weight=self.noise_weight_ or None,
        )

    def _keep(self, fit: GaussianFit) -> None:
        result, state = fit.result(), fit.run.state
        self.weights_, self.means_ = result.weights, result.means
        self.covariances_ = result.covariances
        self.precisions_cholesky_ = result.precisions_cholesky
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            precisions = times_transpose(fit.whiteners())
        self.precisions_ = fit.em.rows.to_home(fit.to_public(precisions)[0, ...])
        self.labels_, self.history_ = result.labels, result.history
        self.scale_, self._sizes = result.scale, result._sizes
        self.converged_, self.degenerate_ = bool(state.converged[0]), bool(fit.run.degenerate[0])
        self.n_iter_, self.n_parameters_ = int(state.n_iter[0]), result.n_parameters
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
