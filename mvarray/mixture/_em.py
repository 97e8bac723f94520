"""The EM algorithm, for any kind of component."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from mvarray._batches import select
from mvarray._fitting.method import Method
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import Array, epsilon, namespace, to_host, to_host_together

Labelling: TypeAlias = Callable[[Block], Array]
"""A partition, as the labels (b, rows) of any block. Noise has −1."""


@stored_as("EM summary")
class Summary(NamedTuple):
    """What an E-step keeps of some rows. Summaries merge by addition."""

    log_likelihood: Array
    """(b,)"""
    classified: Array
    """(b,): the log-likelihood of the rows together with their most probable labels."""
    counts: Array
    """(b, k): the sums of weight × posterior."""
    statistics: Any


class Components(Protocol):
    """k components for each of b problems. Parameters are tuples of arrays with b first."""

    def from_labels(self, rows: Rows, labels: Labelling, n_components: int) -> tuple[Array, Any]:
        """The counts (b, k) of a partition, and an M-step on it."""

    def summarize(self, log_weights: Array, parameters: Any, block: Block) -> Summary:
        """The E-step on one block."""

    def maximize(self, summary: Summary, parameters: Any) -> Any:
        """The M-step. It must stay finite where a count is zero."""

    def collapsed(self, summary: Summary, parameters: Any) -> Array:
        """Which components (b, k) have a likelihood that only a floor keeps finite."""


class Start(NamedTuple):
    weights: Array
    parameters: Any
    earlier: Any = -np.inf
    """The objective one step before, if this continues a fit."""


@stored_as("EM state")
class State(NamedTuple):
    """All that one iteration hands to the next. The NumPy arrays are on the host."""

    weights: Array
    parameters: Any
    summary: Summary
    """The E-step at these weights and parameters."""
    history: np.ndarray
    """(b, 1 + iterations): the objective at the start and after each iteration."""
    gain: np.ndarray
    """(b,): the latest change of the objective."""
    n_iter: np.ndarray
    converged: np.ndarray
    trail: Any = ()
    """What an accelerated fit remembers of its latest steps."""

    @property
    def n_steps(self) -> int:
        return self.history.shape[1] - 1

    @property
    def is_running(self) -> bool:
        return int(np.count_nonzero(self.converged)) < len(self.converged)


@stored_as("EM run")
class Run(NamedTuple):
    state: State
    empty: np.ndarray
    """(b, k)"""
    collapsed: np.ndarray
    """(b, k)"""

    @property
    def degenerate(self) -> np.ndarray:
        return np.logical_or.reduce(self.empty | self.collapsed, axis=1)

    @property
    def n_iter(self) -> np.ndarray:
        return self.state.n_iter

    @property
    def converged(self) -> np.ndarray:
        return self.state.converged

    @property
    def history(self) -> np.ndarray:
        return self.state.history[:, 1:]

    def with_history(self, history: np.ndarray) -> "Run":
        history = np.hstack([self.state.history[:, :1], history])
        return self._replace(state=self.state._replace(history=history))


@dataclass(frozen=True)
class EM(Method[State, Run]):
    title = "EM"
    unconverged = "EM did not converge in {} iterations"
    rows: Rows
    components: Components
    total_weight: np.ndarray
    tol: float

    def start(self, start: Start) -> State:
        weights, parameters, earlier = start
        summary, objective = self._expect(weights, parameters)
        n_iter, gain = np.zeros(len(objective), np.int64), objective - earlier
        return State(weights, parameters, summary, objective[:, None], gain, n_iter, n_iter > 0)

    def step(self, state: State) -> State:
        """An M-step, then an E-step. Problems that have converged stay as they are."""
        weights = proportions(state.summary.counts)
        parameters = self.maximize(state.summary, state.parameters)
        weights, parameters = select(
            state.converged, (state.weights, state.parameters), (weights, parameters)
        )
        summary, objective = self._expect(weights, parameters)
        gain = objective - state.history[:, -1]
        return State(
            weights,
            parameters,
            summary,
            history=np.concatenate([state.history, objective[:, None]], axis=1),
            gain=gain,
            n_iter=state.n_iter + ~state.converged,
            converged=state.converged | self.has_converged(state, gain),
        )

    def finish(self, state: State) -> Run:
        collapsed = self.components.collapsed(state.summary, state.parameters)
        weights = state.weights[:, : collapsed.shape[1]]  # noise may well be empty
        empty, collapsed = to_host_together(weights < epsilon(self.rows.like) ** 1.5, collapsed)
        return Run(state, empty, collapsed & ~empty)

    def improves(self, new: Run, best: Run) -> np.ndarray:
        """The higher objective wins, but a degenerate run never beats a sound one."""
        higher = new.state.history[:, -1] > best.state.history[:, -1]
        return np.where(new.degenerate == best.degenerate, higher, best.degenerate)

    def figures(self, state: State) -> dict[str, float]:
        return {"log_likelihood": float(state.history[:, -1].mean())}

    def summarize(self, log_weights: Array, parameters: Any) -> Summary:
        """The E-step on all rows."""
        return self.rows.reduce(partial(self.components.summarize, log_weights, parameters))

    def maximize(self, summary: Summary, parameters: Any) -> Any:
        return self.components.maximize(summary, parameters)

    def has_converged(self, state: State, gain: np.ndarray) -> np.ndarray:
        """Where (b,) the step from ``state``, which made this ``gain``, is the last."""
        # As in scikit-learn, one more M-step follows the gain that is small enough.
        return np.abs(state.gain) < self.tol * self.total_weight

    def objective(self, summary: Summary, parameters: Any) -> Array:
        """What no step lowers (b,). A prior adds its log-density."""
        return summary.log_likelihood

    def _expect(self, weights: Array, parameters: Any) -> tuple[Summary, np.ndarray]:
        with np.errstate(divide="ignore"):
            log_weights = namespace(weights).log(weights)
        summary = self.summarize(log_weights, parameters)
        objective = to_host(self.objective(summary, parameters)).astype(np.float64)
        if np.count_nonzero(broken := ~np.isfinite(objective)):
            raise ValueError(
                f"The log-likelihood is {objective[broken][0]}"
                f"{self.rows.name_problems(broken)}. Check that every row of X has a "
                "density under some component, and that the start suits the data."
            )
        return summary, objective


def proportions(counts: Array) -> Array:
    return counts / namespace(counts).sum(counts, axis=1, keepdims=True)
