"""The diagonal E-step, from differences. ``X`` is (b, p, n) and ``joint`` (b, k, n)."""

import triton
import triton.language as tl

_SIZES = ["n_rows", "n_components", "n_columns"]


@triton.jit(do_not_specialize=_SIZES)
def log_joint(
    X, means, whiteners, offsets, joint, tops, totals,
    n_rows, n_columns, n_components,
    FARTHEST: tl.constexpr, ROWS: tl.constexpr, COMPONENTS: tl.constexpr,
):  # fmt: skip
    """Also each row's largest term, and the sum of exp(term − largest)."""
    dtype = X.dtype.element_ty
    program, n_blocks = tl.program_id(0).to(tl.int64), tl.cdiv(n_rows, ROWS)
    problem = program // n_blocks
    rows = program % n_blocks * ROWS + tl.arange(0, ROWS)
    live = rows < n_rows
    farthest = tl.full((1, 1), FARTHEST, dtype)
    top = tl.full((ROWS,), float("-inf"), dtype)
    total = tl.zeros((ROWS,), dtype)
    for first in range(0, n_components, COMPONENTS):
        components = first + tl.arange(0, COMPONENTS)[:, None]
        real, slots = components < n_components, problem * n_components + components
        squares = tl.zeros((COMPONENTS, ROWS), dtype)
        for column in range(n_columns):
            x = tl.load(
                X + (problem * n_columns + column) * n_rows + rows[None, :], live[None, :], 0
            )
            mean = tl.load(means + slots * n_columns + column, real, other=0)
            z = (x - mean) * tl.load(whiteners + slots * n_columns + column, real, other=0)
            squares += z * z
        terms = tl.load(offsets + slots, real, other=float("-inf"))
        terms -= 0.5 * tl.where(squares < farthest, squares, farthest)
        tl.store(joint + slots * n_rows + rows[None, :], terms, real & live[None, :])
        higher = tl.maximum(top, tl.max(terms, axis=0))
        level = tl.where(higher == float("-inf"), 0.0, higher)
        total = total * tl.exp(top - level) + tl.sum(tl.exp(terms - level[None, :]), axis=0)
        top = higher
    tl.store(tops + problem * n_rows + rows, top, live)
    tl.store(totals + problem * n_rows + rows, tl.where(total > 0, total, 1.0), live)


@triton.jit(do_not_specialize=_SIZES)
def posterior_moments(
    X, means, whiteners, joint, tops, multipliers, counts, firsts, seconds,
    n_rows, n_columns, n_components,
    NEGLIGIBLE: tl.constexpr, RUN: tl.constexpr,
    ROWS: tl.constexpr, COMPONENTS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """The sums (b, runs, k, ...) over each run of rows. ``multipliers`` is weight / total."""
    dtype = X.dtype.element_ty
    program, n_runs = tl.program_id(0).to(tl.int64), tl.cdiv(n_rows, RUN)
    across, down = tl.cdiv(n_columns, COLUMNS), tl.cdiv(n_components, COMPONENTS)
    columns = program % across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    components = program // across % down * COMPONENTS + tl.arange(0, COMPONENTS)[:, None]
    run = program // across // down
    problem, start = run // n_runs, run % n_runs * RUN
    real, inside = components < n_components, columns < n_columns
    slots = problem * n_components + components
    mean = tl.load(means + slots * n_columns + columns, real & inside, other=0)[:, :, None]
    whitener = tl.load(whiteners + slots * n_columns + columns, real & inside, other=0)[:, :, None]
    column_starts = (X + (problem * n_columns + columns) * n_rows)[:, :, None]
    joint_starts = (joint + slots * n_rows)[:, :, None]

    count = tl.zeros((COMPONENTS, 1, ROWS), dtype)
    first = tl.zeros((COMPONENTS, COLUMNS, ROWS), dtype)
    second = tl.zeros((COMPONENTS, COLUMNS, ROWS), dtype)
    for first_row in range(start, tl.minimum(start + RUN, n_rows), ROWS):
        rows = first_row + tl.arange(0, ROWS).to(tl.int64)[None, None, :]
        live = rows < n_rows
        top = tl.load(tops + problem * n_rows + rows, live, other=0)
        gaps = tl.load(joint_starts + rows, real[:, :, None] & live, other=float("-inf"))
        gaps -= tl.where(top == float("-inf"), 0.0, top)
        shares = tl.where(gaps < NEGLIGIBLE, 0.0, tl.exp(gaps))
        shares *= tl.load(multipliers + problem * n_rows + rows, live, other=0)
        x = tl.load(column_starts + rows, inside[:, :, None] & live, other=0)
        z = tl.where(shares > 0, (x - mean) * whitener, 0.0)  # a row left out may overflow
        count += shares
        first += shares * z
        second += shares * z * z
    results = run * n_components + components
    tl.store(counts + results + columns, tl.sum(count, axis=2), real & (columns == 0))
    tl.store(firsts + results * n_columns + columns, tl.sum(first, axis=2), real & inside)
    tl.store(seconds + results * n_columns + columns, tl.sum(second, axis=2), real & inside)
