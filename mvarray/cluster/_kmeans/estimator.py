"""The ``KMeans`` estimator."""

from typing import Any, Self

from mvarray._public import public_class
from mvarray._types import Path, RandomState
from mvarray.cluster._kmeans.function import kmeans
from mvarray.cluster._kmeans.model import CentersModel


@public_class
class KMeans(CentersModel):
    """k-means clustering with scikit-learn's interface, on any array library.

    The parameters are those of :func:`kmeans`. ``copy_x`` is accepted and has no effect, as the
    input is never written to.

    Attributes
    ----------
    cluster_centers_ : (k, p)
    labels_ : (n,)
    inertia_ : float
    n_iter_ : int
    converged_ : bool
    history_ : (n_iter_,)
        The inertia after each iteration.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        verbose: bool | int = 0,
        random_state: RandomState = None,
        copy_x: bool = True,
        algorithm: str = "lloyd",
        metric: str = "euclidean",
        min_distance: float | None = None,
        train_size: int | None = None,
        checkpoint: Path | None = None,
        device: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state
        self.copy_x = copy_x
        self.algorithm = algorithm
        self.metric = metric
        self.min_distance = min_distance
        self.train_size = train_size
        self.checkpoint = checkpoint
        self.device = device

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows of ``X`` (n, p), with optional weights (n,)."""
        with self._fitting(X, sample_weight) as rows:
            result = kmeans(
                rows,
                self.n_clusters,
                init=self._init_beside(rows),
                min_distance=self.min_distance,
                n_init=self.n_init,
                algorithm=self.algorithm,
                metric=self.metric,
                max_iter=self.max_iter,
                tol=self.tol,
                random_state=self.random_state,
                verbose=self.verbose,
                train_size=self.train_size,
                checkpoint=self.checkpoint,
            )
            self.cluster_centers_ = result.centers
            self.labels_ = result.labels
            self.inertia_ = float(result.inertia)
            self.n_iter_ = int(result.n_iter)
            self.converged_ = bool(result.converged)
            self.history_ = result.history
        return self
