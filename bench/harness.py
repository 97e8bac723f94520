"""Race mvarray against its peers: warmed up, interleaved, and judged by the median."""

import fnmatch
import importlib.util
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import mvarray
from bench import machine

# BLAS and OpenMP threads spin for a while after a call, which would slow the next contender.
_SETTLE_SECONDS = 0.25
# No target rests on the portable path, so a slow one is timed once.
_LONG_PORTABLE_SECONDS = 5


@dataclass
class Outcome:
    name: str
    measured: str
    target: str
    met: bool | None
    """None if the contenders that decide it were not run."""


@dataclass
class Contest:
    """The data and contenders of one job. Every contender is called as ``f(*inputs)``."""

    inputs: tuple
    ours: Callable
    peers: dict[str, Callable]
    loss: Callable
    """Judges any contender's result, outside the timing. Lower is better."""
    loss_name: str
    loss_is_fine: Callable
    """Given our loss and the fastest peer's, whether our answer is as good."""
    loss_reference: str | None = None
    """The peer whose loss to compare with, if the fastest may solve a different problem."""
    rival: str | None = None
    """The peer that the target is set against, if that is not simply the fastest."""
    flops: float | None = None
    """What the plain algorithm needs. A method that prunes can exceed the GEMM rate."""
    warm_up_inputs: tuple | None = None
    """Smaller inputs to warm up slow peers and the portable path."""
    cuda_peers: dict[str, Callable] = field(default_factory=dict)
    """Peers for ``--device cuda``. They receive CUDA tensors."""


@dataclass
class Race:
    """A job whose target is a ratio: the fastest peer's time over ours."""

    name: str
    title: str
    target: float
    prepare: Callable[[], Contest]

    def run(self, options):
        print(f"\n{self.name}: {self.title}", flush=True)
        contest = self.prepare()
        ours, peers = _contenders(contest, options)
        with warnings.catch_warnings(), mvarray.config(n_threads=options.threads):
            warnings.simplefilter("ignore")
            timings = _time_all({**ours, **peers}, contest, options)
        _print_table(timings, contest, options)
        headline = next(iter(ours), None)
        if headline is None or not peers:
            return Outcome(self.name, "no ratio", f"{self.target:g}×", None)
        fastest = min(peers, key=lambda name: (name != contest.rival, timings[name].seconds))
        ratio = timings[fastest].seconds / timings[headline].seconds
        reference = timings.get(contest.loss_reference, timings[fastest]).loss
        right = all(contest.loss_is_fine(timings[name].loss, reference) for name in ours)
        measured = f"{ratio:.2f}× {fastest}" + ("" if right else ", but a WORSE ANSWER")
        return Outcome(self.name, measured, f"{self.target:g}×", right and ratio >= self.target)


@dataclass
class Measurement:
    """A job with a target of its own kind: ``measure(options)`` gives (measured, met)."""

    name: str
    title: str
    target: str
    measure: Callable

    def run(self, options):
        print(f"\n{self.name}: {self.title}", flush=True)
        measured, met = self.measure(options)
        return Outcome(self.name, measured, self.target, met)


@dataclass
class _Timing:
    readings: list = field(default_factory=list)
    megabytes: float = 0.0
    loss: float = float("nan")

    @property
    def seconds(self):
        return statistics.median(self.readings)


def installed(**peers):
    """Merge the dictionaries of peers whose module, the keyword, is installed."""
    found = {}
    for module, contenders in peers.items():
        if importlib.util.find_spec(module):
            found.update(contenders)
        else:
            print(f"  not installed, so left out: {', '.join(contenders)}")
    return found


def _converted(inputs, convert):
    return tuple(convert(value) if isinstance(value, np.ndarray) else value for value in inputs)


def _contenders(contest, options):
    """Our entries (the headline first) and the peers, each as (call, inputs, warm-up inputs)."""
    import torch

    def portable(*inputs):
        with mvarray.config(kernels="portable"):
            return contest.ours(*inputs)

    host = contest.inputs
    small = contest.warm_up_inputs or host
    tensors = _converted(host, lambda array: torch.from_numpy(array).to(options.device))
    peers = {name: (call, host, small) for name, call in contest.peers.items()}
    if options.device == "cpu":
        ours = {
            "mvarray": (contest.ours, host, host),
            "mvarray torch": (contest.ours, tensors, tensors),
            "mvarray portable": (portable, host, small),
        }
    else:
        ours = {
            "mvarray": (contest.ours, tensors, tensors),
            "mvarray portable": (portable, tensors, tensors),
        }
        if importlib.util.find_spec("cupy"):
            import cupy

            arrays = tuple(cupy.asarray(x) if torch.is_tensor(x) else x for x in tensors)
            ours["mvarray cupy"] = (contest.ours, arrays, arrays)
        peers |= {name: (call, tensors, tensors) for name, call in contest.cuda_peers.items()}

    return wanted(ours, options), wanted(peers, options)


def wanted(contenders, options):
    """Those that ``--only`` leaves."""
    return {
        name: entry
        for name, entry in contenders.items()
        if any(fnmatch.fnmatch(name, pattern) for pattern in options.only or ["*"])
    }


def _time_all(contenders, contest, options):
    for call, _, warm_up_inputs in contenders.values():
        call(*warm_up_inputs)
    timings = {name: _Timing() for name in contenders}
    for repeat in range(options.repeats):
        for name, (call, inputs, _) in contenders.items():
            if repeat and "portable" in name and timings[name].seconds > _LONG_PORTABLE_SECONDS:
                continue
            time.sleep(_SETTLE_SECONDS)
            peak = machine.watch_peak_memory()
            machine.synchronize(options.device)
            start = time.perf_counter()
            result = call(*inputs)
            machine.synchronize(options.device)
            timings[name].readings.append(time.perf_counter() - start)
            timings[name].megabytes = max(peak(), timings[name].megabytes)
            if repeat == 0:
                timings[name].loss = contest.loss(result)
            del result
    return timings


def _print_table(timings, contest, options):
    print(f"  {'':24}{'seconds':>9}{'range':>18}{'peak MB':>9}{'of GEMM':>9}  {contest.loss_name}")
    for name, timing in timings.items():
        spread = f"{min(timing.readings):.3f}-{max(timing.readings):.3f}"
        rate = contest.flops and contest.flops / timing.seconds / 1e9
        share = f"{rate / options.gemm_rate:.0%}" if rate else "-"
        print(
            f"  {name:24}{timing.seconds:9.3f}{spread:>18}{timing.megabytes:9.0f}{share:>9}"
            f"  {timing.loss:.8g}",
            flush=True,
        )


def print_summary(outcomes):
    print()
    for outcome in outcomes:
        verdict = {True: "met", False: "MISSED", None: "not judged"}[outcome.met]
        print(f"{outcome.name:28}{outcome.measured}; target {outcome.target}: {verdict}")
