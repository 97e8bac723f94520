"""Refuse a solver whose matrices cannot fit, before it reads a row."""

from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._pca.plan import Plan
from mvarray_backends.arrays import item_bytes, widest_float

_FEW = 'Ask fit or pca for a few components, by count, with svd_solver="auto" or "randomized".'


def check_room(solver: str, rows: Rows, plan: Plan, remedy: str = _FEW) -> None:
    """The sizes are the least that each solver holds at once."""
    p = rows.n_columns
    n = p if rows.is_read_once else rows.n_rows
    k = min(n, p, plan.n_components if isinstance(plan.n_components, int) else p)
    if solver == "covariance_eigh":
        what, entries = f"PCA by the {p:,}×{p:,} covariance matrix", 2 * p * (p + k)
    elif solver == "gram":
        what, entries = f"PCA by the {n:,}×{n:,} inner products", n * n + 2 * p * k
    elif solver == "full":
        what, entries = f"PCA by the SVD of a {min(n, p):,}×{p:,} matrix", 3 * min(n, p) * p
    else:
        what, entries, remedy = f"PCA with {k:,} components", 2 * p * k, "Ask for fewer."
    entry_bytes = item_bytes(rows.like, widest_float(rows.like))
    check_memory(what, rows.n_problems * entries * entry_bytes, rows.like, remedy)
