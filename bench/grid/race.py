"""Time one cell: a warming call that gives the answer, and then readings in turn."""

import math
import statistics
from contextlib import contextmanager

import numpy as np

from bench.grid.cells import OURS, Exact
from bench.grid.forecast import Forecast
from bench.grid.jobs import JOBS
from bench.grid.results import Entry, Result
from bench.grid.worker import CallFailed, read, warm_up

_READINGS, _CLOSE_READINGS = 3, 7
_CLOSE = 1.25  # a cell within this factor of its target gets more readings
_CLEAR = 2  # beyond this factor, one call of a slow peer settles the cell
_ENOUGH_SECONDS = 1.5  # a contender whose readings sum to this gets no more
_OUT_OF_THE_RUNNING = 3  # times the fastest peer's time
_WORTH_SAVING_SECONDS = 0.5
_TOO_LONG_SECONDS = 15
_HOPELESS = 10  # times the target


def run_race(cell, worker, earlier):
    """``earlier`` holds the results from which the contenders' times are forecast."""
    result = Result(cell, {})
    for name in _peers_worth_running(result, earlier):
        _start(result, name, worker)
    least = Forecast(cell, OURS, earlier).least
    if result.rival is None:
        result.entries[OURS] = Entry(failure="no peer finished")
        return result
    if least > max(_TOO_LONG_SECONDS, _HOPELESS * result.target_seconds):
        result.entries[OURS] = _left_out(least)
    else:
        _start(result, OURS, worker)
    for turn in range(_CLOSE_READINGS):
        if turn < _READINGS or (result.rival and 1 / _CLOSE < result.ratio < _CLOSE):
            _read_each(result, worker)
    if not result.ours.failure:
        result.is_right = _is_right(result)
    return result


def _left_out(seconds):
    return Entry(seconds, failure=f"not run, as it would take {seconds:.2g} s", is_forecast=True)


def _peers_worth_running(result, earlier):
    """Those that might be the fastest. The others are entered as left out."""
    cell = result.cell
    forecasts = {name: Forecast(cell, name, earlier) for name in JOBS[cell.job].peers_for(cell)}
    best = min((x.likely for x in forecasts.values() if x.likely), default=math.inf)
    for name, forecast in forecasts.items():
        if forecast.likely == best:
            continue
        if forecast.least > max(_WORTH_SAVING_SECONDS, _OUT_OF_THE_RUNNING * best):
            result.entries[name] = _left_out(forecast.least)
        elif (forecast.likely or 0) > max(_TOO_LONG_SECONDS, _HOPELESS * best):
            result.entries[name] = _left_out(forecast.likely)
    return [name for name in forecasts if name not in result.entries]


@contextmanager
def _noting_failure(result, name):
    try:
        yield
    except CallFailed as failure:
        result.entries[name] = Entry(failure.least_seconds, failure=str(failure))


def _start(result, name, worker):
    with _noting_failure(result, name):
        seconds, answer = worker.ask(warm_up, result.cell, name)
        result.entries[name] = Entry(seconds, answer=answer if math.isfinite(answer) else None)


def _read_each(result, worker):
    for name, entry in result.entries.items():
        if _wants_reading(result, name):
            with _noting_failure(result, name):
                entry.readings.append(worker.ask(read, result.cell, name))
                entry.seconds = statistics.median(entry.readings)


def _wants_reading(result, name):
    entry = result.entries[name]
    if entry.failure or sum(entry.readings) >= _ENOUGH_SECONDS or result.rival is None:
        return False
    is_slow = entry.seconds > _WORTH_SAVING_SECONDS
    # A first call may be mostly one-off costs if it is short, or if it is ours and compiles.
    if name == OURS or not (entry.readings or is_slow):
        return True
    if is_slow and not 1 / _CLEAR < result.ratio < _CLEAR:
        return False
    return entry.seconds <= _OUT_OF_THE_RUNNING * result.entries[result.rival].seconds


def _is_right(result):
    check, ours = JOBS[result.cell.job].check, result.ours.answer
    if ours is None:
        return False
    if isinstance(check, Exact):
        return ours <= check.tolerance(result.cell.dtype)
    for name, entry in result.entries.items():
        if name != OURS and entry.answer is not None:
            return check.difference(np.array(ours), np.array(entry.answer)) <= check.tolerance
    return None
