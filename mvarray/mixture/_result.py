"""What the results of all mixture fits share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._fitting.driver import warn_if_unconverged
from mvarray._reporting import warn_convergence
from mvarray._types import Data, RandomState, Weights
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import rows_for_fit
from mvarray.mixture._density import Density, criteria
from mvarray.mixture._em import EM, Run
from mvarray_backends.arrays import Array, cast, from_host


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

    def predict(self, X: Data) -> Array:
        """Label rows.

        Parameters
        ----------
        X : array (..., m, p), file or source of blocks
            A single matrix (m, p) is shown to every problem of a batch.

        Returns
        -------
        array (..., m)
            Each row's most probable component, with −1 for noise.
        """
        return self._density().labels(self._rows(X))

    def predict_proba(self, X: Data) -> Array:
        """Share rows among the components.

        Parameters
        ----------
        X : array (..., m, p), file or source of blocks
            A single matrix (m, p) is shown to every problem of a batch.

        Returns
        -------
        array (..., m, k)
            The posterior probabilities. A fit with noise has one more column, the last, for it.
        """
        return self._density().posteriors(self._rows(X, keep_gradients=True))

    def score_samples(self, X: Data) -> Array:
        """Evaluate the mixture's density.

        Parameters
        ----------
        X : array (..., m, p), file or source of blocks
            A single matrix (m, p) is shown to every problem of a batch.

        Returns
        -------
        array (..., m)
            The log-density at each row.
        """
        return self._density().log_densities(self._rows(X, keep_gradients=True))

    def score(self, X: Data, *, sample_weight: Weights | None = None) -> Array:
        """How well the mixture fits these rows. Higher is better.

        Parameters
        ----------
        X : array (..., m, p), file or source of blocks
            A single matrix (m, p) is shown to every problem of a batch.
        sample_weight : array (m,) or (..., m), optional
            How many times each row counts.

        Returns
        -------
        array (...)
            The mean log-density.
        """
        return self._density().mean_log_density(self._rows(X, sample_weight))

    def sample(
        self, n_samples: int = 1, *, random_state: RandomState = None
    ) -> tuple[Array, Array]:
        """Draw rows from the mixture.

        Parameters
        ----------
        n_samples : int, default 1
            How many rows to draw.
        random_state : int, Generator or RandomState, optional
            The source of the draws.

        Returns
        -------
        rows : array (..., n_samples, p)
            In the order of their components.
        labels : array (..., n_samples)
            Each row's component, with −1 for noise.
        """
        return self._density().sample(n_samples, random_state, tuple(self.weights.shape[:-1]))

    @abstractmethod
    def _density(self) -> Density: ...

    @abstractmethod
    def _n_columns(self) -> int: ...

    def _rows(self, X: Any, sample_weight: Any = None, *, keep_gradients: bool = False) -> Rows:
        batch_shape = tuple(self.weights.shape[:-1])
        rows = rows_for_fit(
            X,
            self.weights,
            batch_shape,
            self.feature_names,
            sample_weight,
            keep_gradients=keep_gradients,
        )
        rows.check_shape(batch_shape, self._n_columns())
        return rows


def warn_of_trouble(em: EM, run: Run, max_iter: int, collapse_remedy: str) -> None:
    warn_if_unconverged(em, run, max_iter)
    for flags, trouble, remedy in (
        (run.empty, "is empty", "Use fewer components or another start."),
        (run.collapsed, "has collapsed: its rows do not vary in some direction", collapse_remedy),
    ):
        if (affected := np.count_nonzero(flags, axis=1) > 0).any():
            warn_convergence(
                f"The fit is degenerate{em.rows.name_problems(affected)}. "
                f"Component {np.argwhere(flags)[0, 1]} {trouble}. {remedy}"
            )


def run_scores(em: EM, run: Run, n_parameters: int) -> dict[str, Array]:
    """The log-likelihood and the criteria (b,), in the widest float type."""
    summary = run.state.summary
    weight = from_host(em.total_weight, summary.counts)
    scores = criteria(n_parameters, weight, summary.log_likelihood, summary.classified)
    return {"log_likelihood": summary.log_likelihood, **scores}


def shared_fields(em: EM, run: Run, density: Density, n_parameters: int) -> dict[str, Any]:
    """``FittedMixture``'s fields but ``weights``. The labels come from what ``predict`` uses."""
    rows, state = em.rows, run.state
    scores = run_scores(em, run, n_parameters)
    on_host = {
        "n_iter": state.n_iter,
        "converged": state.converged,
        "degenerate": run.degenerate,
        "history": run.history,
    }
    return {
        "labels": density.labels(rows),
        "n_parameters": n_parameters,
        "feature_names": rows.column_names,
        **{name: rows.restore(cast(value, rows.like.dtype)) for name, value in scores.items()},
        **{name: rows.restore(from_host(value, rows.like)) for name, value in on_host.items()},
    }
