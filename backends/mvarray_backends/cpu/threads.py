"""Run short tasks that release the GIL on several threads."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from mvarray_backends import settings

Task = TypeVar("Task")
Result = TypeVar("Result")

_MOST_THREADS = 512


class _Shared:
    """The state that all calling threads share. A forked child starts with its own."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="mvarray")
        self.blas_lock = threading.Lock()
        self.blas_users = 0
        self.blas_limit = ExitStack()


_shared = _Shared()


def _start_afresh() -> None:
    global _shared
    inherited, _shared = _shared, _Shared()
    inherited.blas_limit.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def run_tasks(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """``[work(task) for task in tasks]``, on the configured number of threads.

    Tasks should take well under a second: Ctrl-C is seen between them. Results come back in
    order, so sums over them do not depend on the scheduling.
    """
    n_threads = min(settings.thread_count(), len(tasks)) if len(tasks) > 1 else 1
    results: list[Any] = [None] * len(tasks)
    if n_threads <= 1:
        for position, task in enumerate(tasks):
            results[position] = work(task)
        return results
    pending = list(reversed(range(len(tasks))))
    caller_settings = settings.current()

    def help_out() -> None:
        with settings.using(caller_settings, n_threads=1):
            try:
                while (index := _pop(pending)) is not None:
                    results[index] = work(tasks[index])
            finally:
                pending.clear()  # after a failure or Ctrl-C, stops the other threads too

    helpers = [_shared.pool.submit(help_out) for _ in range(n_threads - 1)]
    try:
        with settings.using(n_threads=1):
            while (index := _pop(pending)) is not None:
                results[index] = work(tasks[index])
    finally:
        pending.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    # A cancelled helper waits in the pool's queue, and must not keep the results alive from there.
    finished, results[:] = results[:], []
    return finished


def _pop(pending: list[int]) -> int | None:
    try:
        return pending.pop()
    except IndexError:
        return None


@cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, around ``run_tasks`` whose tasks call it.

    The limit is process-wide, so the first caller sets it and the last one lifts it.
    """
    shared = _shared
    with shared.blas_lock:
        if shared.blas_users == 0:
            shared.blas_limit.enter_context(_blas_libraries().limit(limits=1))
        shared.blas_users += 1
    try:
        yield
    finally:
        with shared.blas_lock:
            shared.blas_users -= 1
            if shared.blas_users == 0:
                shared.blas_limit.close()
