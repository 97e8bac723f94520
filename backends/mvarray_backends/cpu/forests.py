"""The bookkeeping of trees, in single passes."""

from types import ModuleType

import numpy as np

from mvarray_backends.cpu.loader import compiled
from mvarray_backends.portable.forests import Edges, Round

_WORK_PER_ROW = 256


def _kernels(n_rows: int) -> ModuleType | None:
    return compiled("forests", np.float64, _WORK_PER_ROW * n_rows, least_work=0)


def unite_components(
    partners: np.ndarray, costs: np.ndarray, copies: np.ndarray, last: Round
) -> tuple[Edges, Round]:
    n, count = len(costs), len(last.ceilings)
    if (kernels := _kernels(n)) is None:
        return NotImplemented
    ends, unions, lengths = (
        np.empty((2, count), np.intp),
        np.empty((3, count), np.intp),
        np.empty(count),
    )
    n_edges = kernels.connect(
        last.components, last.searching, partners, costs, ends, lengths, unions
    )
    components, queries = np.empty(n, np.intp), np.empty(n, np.intp)
    ceilings, searching = np.empty(count - n_edges), np.empty(n, bool)
    n_queries = kernels.plan(
        last.components, unions, partners, costs, copies, components, ceilings, searching, queries
    )
    edges = ends[0, :n_edges], ends[1, :n_edges], lengths[:n_edges]
    return edges, Round(components, ceilings, searching, queries[:n_queries])


def number_merges(lower: np.ndarray, higher: np.ndarray, costs: np.ndarray) -> np.ndarray:
    n = len(costs) + 1
    if (kernels := _kernels(n)) is None:
        return NotImplemented
    Z = np.empty((n - 1, 4))
    Z[:, 0], Z[:, 1], Z[:, 2] = lower, higher, costs
    kernels.number_merges(Z, np.arange(2 * n - 1))
    return Z
