"""Segment sums that repeat bit for bit: sort the rows by label, and add them without atomics."""

from typing import Any

import torch
from torch.nn.functional import pad

from mvarray_backends.arrays import compute_dtype
from mvarray_backends.gpu.first_use import Draw, Example, checked
from mvarray_backends.gpu.kernels.segments import add_runs, sum_runs
from mvarray_backends.gpu.launch import FULL_TYPES, HALF_TYPES, blocks, launch, row_factors
from mvarray_backends.portable import segments as portable

_RUN = 512  # a large cluster is cut into runs, so that many programs share it
_COLUMNS = 32


def _variant(
    X: torch.Tensor, labels: torch.Tensor, origins: torch.Tensor, **_: Any
) -> torch.dtype | None:
    suits = X.dtype in FULL_TYPES + HALF_TYPES and origins.dtype == compute_dtype(X)
    return X.dtype if suits else None


def _example(_: torch.dtype, draw: Draw) -> Example:
    """One label has two runs, and one has no rows."""
    rng, n_rows, n_columns = draw.rng, _RUN + 77, _COLUMNS + 3
    labels = rng.choice(3, (2, n_rows), p=[0.95, 0, 0.05])
    X, origins = rng.normal(size=(2, n_rows, n_columns)), rng.normal(size=(2, 3, n_columns))
    weights, row_scale = map(draw.parameter, rng.random((2, 2, n_rows)))
    arguments = draw.data(X), draw.labels(labels), draw.parameter(origins)
    return arguments, {"weights": weights, "row_scale": row_scale}


@checked(portable.segment_sums, _variant, _example)
def segment_sums(
    X: torch.Tensor,
    labels: torch.Tensor,
    origins: torch.Tensor,
    *,
    weights: torch.Tensor | None = None,
    row_scale: torch.Tensor | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    (n_problems, n_rows, n_columns), n_labels = X.shape, origins.shape[1]
    n_slots = n_problems * n_labels
    every_slot = torch.arange(n_slots + 1, device=X.device)
    every_slot = every_slot.int() if n_slots < 2**31 else every_slot  # narrow keys sort faster
    keys = labels.to(every_slot.dtype) + every_slot[:-1:n_labels, None]
    keys, order = torch.sort(keys.reshape(-1), stable=True)
    row_bounds = torch.searchsorted(keys, every_slot)
    run_bounds = pad(((row_bounds.diff() + _RUN - 1) // _RUN).cumsum(dim=0), (1, 0))
    # The true count of runs is on the device. Surplus ones go to the last slot, past its rows.
    n_runs = n_problems * (n_rows // _RUN + min(n_labels, n_rows))
    every_run = torch.arange(n_runs, device=X.device)
    run_slots = torch.searchsorted(run_bounds[1:-1], every_run, right=True)

    scale, shares = (row_factors(x, X, origins.dtype) for x in (row_scale, weights))
    partial = X.new_empty((n_runs, n_columns + 1), dtype=torch.float64)
    launch(
        sum_runs, n_runs * blocks(n_columns, _COLUMNS),
        X, *X.stride(), scale, *scale.stride(), shares, *shares.stride(),
        origins.expand(n_problems, -1, -1).contiguous(), order, run_slots, row_bounds, run_bounds,
        partial, n_rows, n_columns, n_labels, RUN=_RUN, ROWS=64, COLUMNS=_COLUMNS,
    )  # fmt: skip
    out = partial.new_empty((n_problems, n_labels, n_columns + 1))
    launch(
        add_runs, n_slots * blocks(n_columns + 1, _COLUMNS),
        partial, run_bounds, out, n_columns + 1, RUNS=16, COLUMNS=_COLUMNS,
    )  # fmt: skip
    return out[..., :-1], out[..., -1]
