"""Run EM from several starts, keep each problem's best, and say what went wrong."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvarray._batches import select
from mvarray._options import check_count, check_number
from mvarray._reporting import name_problems, progress_bar, warn_convergence
from mvarray.data._storage.checkpoint import RestartLog
from mvarray.data._storage.records import stored_as
from mvarray.mixture._em import EM, State
from mvarray_backends.arrays import epsilon, to_host


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, least=0)
        check_number("tol", self.tol)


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


def best_run(
    em: EM,
    starts: Iterable[tuple[Any, ...]],
    max_iter: int,
    verbose: bool,
    log: RestartLog | None = None,
) -> Run:
    """The highest likelihood, among the runs that are not degenerate if there are any.

    A run that ``log`` has under way is finished before those from ``starts``.
    """
    log = log or RestartLog()

    def on_step(state: State) -> None:
        log.record(state)
        advance(log_likelihood=float(state.history[:, -1].mean()))

    under_way = [] if log.state is None else [log.state]
    for state in itertools.chain(under_way, itertools.starmap(em.start, starts)):
        with progress_bar(verbose, "EM", max_iter) as advance:
            state = em.run(state, max_iter, on_step)
        empty = to_host(state.weights) < epsilon(em.rows.like) ** 1.5
        collapsed = to_host(em.components.collapsed(state.summary, state.parameters))
        run = Run(state, empty, collapsed & ~empty)
        log.finish_run(run if log.best is None else _better_of(log.best, run))
    return log.best


def _better_of(old: Run, new: Run) -> Run:
    higher = new.state.history[:, -1] > old.state.history[:, -1]
    wins = np.where(new.degenerate == old.degenerate, higher, old.degenerate)
    length = max(run.state.history.shape[1] for run in (old, new))

    def padded(run: Run) -> Run:
        history = run.state.history
        history = np.pad(history, ((0, 0), (0, length - history.shape[1])), mode="edge")
        return run._replace(state=run.state._replace(history=history))

    best: Run = select(wins, padded(new), padded(old))
    history = best.state.history[:, : best.state.n_iter.max() + 1]
    return best._replace(state=best.state._replace(history=history))


def report(run: Run, batch_shape: tuple[int, ...], max_iter: int, collapse_remedy: str) -> None:
    if max_iter > 0 and not run.state.converged.all():
        warn_convergence(
            f"EM did not converge in {max_iter} iterations"
            f"{name_problems(~run.state.converged, batch_shape)}. Raise max_iter or tol."
        )
    for flags, trouble, remedy in (
        (run.empty, "is empty", "Use fewer components or another start."),
        (run.collapsed, "has collapsed: its rows do not vary in some direction", collapse_remedy),
    ):
        if (affected := np.count_nonzero(flags, axis=1) > 0).any():
            warn_convergence(
                f"The fit is degenerate{name_problems(affected, batch_shape)}. "
                f"Component {np.argwhere(flags)[0, 1]} {trouble}. {remedy}"
            )
