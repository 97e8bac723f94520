"""What the results of all mixture fits share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from mvarray._types import RandomState
from mvarray.data._checks.frames import check_same_names
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.mixture._density import Density, criteria
from mvarray.mixture._em import EM
from mvarray.mixture._restarts import Run
from mvarray_backends.arrays import Array, cast, from_host, namespace, place


@dataclass(frozen=True, eq=False)
class FittedMixture(ABC):
    weights: Array
    labels: Array
    log_likelihood: Array
    n_parameters: int
    bic: Array
    aic: Array
    icl: Array
    n_iter: Array
    converged: Array
    degenerate: Array
    history: Array
    feature_names: tuple[str, ...] | None

    def predict(self, X: Any) -> Array:
        """The most probable component (..., m) of each row of ``X`` (..., m, p).

        Here and in the other methods, ``X`` (m, p) is shown to every problem of a batch.
        """
        return self._density().labels(self._rows(X))

    def predict_proba(self, X: Any) -> Array:
        """The posteriors (..., m, k) of the rows of ``X`` (..., m, p)."""
        return self._density().posteriors(self._rows(X, keep_gradients=True))

    def score_samples(self, X: Any) -> Array:
        """The log-density (..., m) at each row of ``X`` (..., m, p)."""
        return self._density().log_densities(self._rows(X, keep_gradients=True))

    def score(self, X: Any, *, sample_weight: Any = None) -> Array:
        """The mean log-density (...) of ``X`` (..., m, p), by ``sample_weight`` (..., m)."""
        return self._density().mean_log_density(self._rows(X, sample_weight))

    def sample(
        self, n_samples: int = 1, *, random_state: RandomState = None
    ) -> tuple[Array, Array]:
        """Random rows (..., n_samples, p) and their components (..., n_samples), in that order."""
        return self._density().sample(n_samples, random_state, tuple(self.weights.shape[:-1]))

    @abstractmethod
    def _density(self) -> Density: ...

    @abstractmethod
    def _n_columns(self) -> int: ...

    def _rows(self, X: Any, sample_weight: Any = None, *, keep_gradients: bool = False) -> Rows:
        batch_shape = tuple(self.weights.shape[:-1])
        if batch_shape and not isinstance(X, Rows) and (X := as_matrices(X)).ndim == 2:
            X = namespace(X).broadcast_to(X, (*batch_shape, *X.shape))
        rows = as_rows(X, sample_weight, keep_gradients=keep_gradients)
        if place(rows.like) != place(self.weights):
            raise ValueError(
                f"X is an array of {place(rows.like)}, but the fit is of {place(self.weights)}. "
                "Convert X, or fit again."
            )
        if (rows.batch_shape, rows.n_columns) != (batch_shape, self._n_columns()):
            wanted = ", ".join(map(str, (*batch_shape, "m", self._n_columns())))
            raise ValueError(
                f"X must have shape ({wanted}) to match the fit, but has shape "
                f"{(*rows.batch_shape, rows.n_rows, rows.n_columns)}."
            )
        check_same_names(rows.column_names, self.feature_names)
        return rows


def run_scores(em: EM, run: Run, n_parameters: int) -> dict[str, Array]:
    """The log-likelihood and the criteria (b,), in the widest float type."""
    summary = run.state.summary
    weight = from_host(em.total_weight, summary.counts)
    scores = criteria(n_parameters, weight, summary.log_likelihood, summary.classified)
    return {"log_likelihood": summary.log_likelihood, **scores}


def shared_fields(em: EM, run: Run, density: Density, n_parameters: int) -> dict[str, Any]:
    """The fields of ``FittedMixture``. The labels come from what ``predict`` will use."""
    rows, state = em.rows, run.state
    scores = run_scores(em, run, n_parameters)
    on_host = {
        "n_iter": state.n_iter,
        "converged": state.converged,
        "degenerate": run.degenerate,
        "history": state.history[:, 1:],
    }
    return {
        "weights": rows.restore(density.weights),
        "labels": density.labels(rows),
        "n_parameters": n_parameters,
        "feature_names": rows.column_names,
        **{name: rows.restore(cast(value, rows.like.dtype)) for name, value in scores.items()},
        **{name: rows.restore(from_host(value, rows.like)) for name, value in on_host.items()},
    }
