"""Run a method from each start until it converges, and keep every problem's best run."""

from collections.abc import Callable
from typing import Any

from mvarray._batches import join_problems, select, split_problems
from mvarray._fitting.method import AnyRun, Method, Run, State
from mvarray._fitting.progress import Progress
from mvarray._reporting import progress_bar, warn_convergence
from mvarray_backends.arrays import join, to_host


def best_run(
    method: Method[State, Run],
    draw_start: Callable[[], Any],
    *,
    max_iter: int,
    n_init: int = 1,
    progress: Progress | None = None,
    verbose: bool | int = False,
    draw_starts: Callable[[int], Any] | None = None,
) -> Run:
    """Go on from ``progress`` until ``n_init`` restarts are done.

    Restarts that run together as a batch axis get the starts and give the results that they
    would one by one. ``draw_starts(count)`` is a faster way to so many starts, as one batch.
    """
    progress = progress or Progress()
    at_once = 1 if n_init == 1 or progress.is_followed else method.restarts_at_once()
    work = method.planned_work(max_iter)
    total = n_init * (max_iter if work is None else sum(work))
    with progress_bar(bool(verbose), method.title, total) as advance:
        while progress.n_runs < n_init:
            count = min(at_once, n_init - progress.n_runs)
            batch = method if count == 1 else method.repeated(count)
            method.rows.forget()
            if progress.state is None:
                if draw_starts and count > 1:
                    state = batch.start(draw_starts(count))
                else:
                    state = batch.start(join_problems([draw_start() for _ in range(count)]))
                progress.record(state)
            else:
                state = batch.resume(progress.state)

            while state.is_running and state.n_steps < max_iter:
                state = batch.step(state)
                progress.record(state)
                done = count if work is None else work[state.n_steps - 1]
                advance(done, **(batch.figures(state) if verbose else {}))

            for run in split_problems(batch.finish(state), count):
                best = run if progress.best is None else _better(method, progress.best, run)
                progress.finish_run(best)
    best = progress.best
    return best if progress.n_runs == 1 else _with_length(best, int(to_host(best.n_iter).max()))


def warn_if_unconverged(
    method: Method[Any, Any], run: AnyRun, max_iter: int, advice: str = ""
) -> None:
    """``max_iter=0`` asks for the start itself, so it does not warn."""
    if max_iter > 0 and (unconverged := ~to_host(run.converged)).any():
        warn_convergence(
            f"{method.unconverged.format(max_iter)}{method.rows.name_problems(unconverged)}. "
            f"Raise max_iter or tol. {advice}".rstrip()
        )


def _better(method: Method[Any, Run], best: Run, new: Run) -> Run:
    length = max(best.history.shape[1], new.history.shape[1])
    wins = method.improves(new, best)
    return select(wins, _with_length(new, length), _with_length(best, length))


def _with_length(run: Run, length: int) -> Run:
    """``run`` with its history cut to ``length``, or padded to it with its last value."""
    history = run.history
    if (missing := length - history.shape[1]) == 0:
        return run
    if missing < 0:
        return run.with_history(history[:, :length])
    return run.with_history(join([history, *[history[:, -1:]] * missing], axis=1))
