"""What the results of all mixture fits share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mvarray._fitting.driver import warn_if_unconverged
from mvarray._reporting import warn_convergence
from mvarray._types import Data, RandomState, Weights
from mvarray.cluster._profiles import ClusterSummary
from mvarray.data._checks.gaps import Gaps, MissingML
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import rows_for_fit
from mvarray.mixture._density import Density, GappedDensity, criteria
from mvarray.mixture._em import EM, Run
from mvarray.mixture._summary import kept_summary, labels_and_sizes, measured_summary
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
    _missing: MissingML = field(default="raise", kw_only=True, repr=False)
    _sizes: Array | None = field(default=None, kw_only=True, repr=False)

    _missing_choices: ClassVar[tuple[MissingML, ...]] = ("raise", "drop")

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
        rows = self._rows(X)
        return self._density_for(rows).labels(rows)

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
        rows = self._rows(X, keep_gradients=True)
        return self._density_for(rows).posteriors(rows)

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
        rows = self._rows(X, keep_gradients=True)
        return self._density_for(rows).log_densities(rows)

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
        rows = self._rows(X, sample_weight)
        return self._density_for(rows).mean_log_density(rows)

    def summary(
        self, X: Data | None = None, sample_weight: Weights | None = None
    ) -> ClusterSummary:
        """The clusters' sizes and profiles, in the data's own units.

        Parameters
        ----------
        X : array (..., m, p), file or source of blocks, optional
            Measure these rows, in the clusters that ``predict`` gives them. Without them, sizes
            count the fit's labels, and the profiles are the components' own moments.
        sample_weight : array (m,) or (..., m), optional
            How many times each row of ``X`` counts.

        Returns
        -------
        ClusterSummary
            It prints as a table.
        """
        if X is None:
            kept = self.labels, self._sizes, self.feature_names, sample_weight
            return self._with_spread(kept_summary(self._profiles(), *kept))
        rows, k = self._rows(X, sample_weight), self.weights.shape[-1]
        return measured_summary(rows, self._density_for(rows), k, self._noise_share())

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

    @abstractmethod
    def _profiles(self) -> Array: ...

    def _with_spread(self, summary: ClusterSummary) -> ClusterSummary:
        return summary

    def _noise_share(self) -> Array | None:
        return None

    def _density_for(self, rows: Rows) -> Density:
        return GappedDensity(self._density()) if rows.has_gaps else self._density()

    def _rows(
        self,
        X: Any,
        sample_weight: Any = None,
        *,
        keep_gradients: bool = False,
        gaps: Gaps | None = None,
    ) -> Rows:
        batch_shape = tuple(self.weights.shape[:-1])
        rows = rows_for_fit(
            X,
            self.weights,
            batch_shape,
            self.feature_names,
            sample_weight,
            keep_gradients=keep_gradients,
            gaps=gaps or Gaps(self._missing, self._missing_choices),
        )
        rows.check_shape(batch_shape, self._n_columns())
        return rows


def warn_of_trouble(
    em: EM, run: Run, max_iter: int, collapse_remedy: str, advice: str = ""
) -> None:
    warn_if_unconverged(em, run, max_iter, advice)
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


def shared_fields(
    rows: Rows, em: EM, run: Run, density: Density, n_parameters: int
) -> dict[str, Any]:
    """``FittedMixture``'s fields but ``weights``. The labels come from what ``predict`` uses."""
    state, (labels, sizes) = run.state, labels_and_sizes(rows, density, run.empty.shape[1])
    scores = run_scores(em, run, n_parameters)
    on_host = {
        "n_iter": state.n_iter,
        "converged": state.converged,
        "degenerate": run.degenerate,
        "history": run.history,
    }
    return {
        "labels": labels,
        "_sizes": sizes,
        "n_parameters": n_parameters,
        "feature_names": rows.column_names,
        **{name: rows.restore(cast(value, rows.like.dtype)) for name, value in scores.items()},
        **{name: rows.restore(from_host(value, rows.like)) for name, value in on_host.items()},
    }
