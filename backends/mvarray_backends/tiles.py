"""Cut work into tiles whose temporaries fit the working memory."""

from collections.abc import Iterator

from mvarray_backends import memory, settings
from mvarray_backends.arrays import Array, cast, compute_dtype, on_accelerator
from mvarray_backends.cpu.loader import LEAST_COMPILED_WORK

# On a CPU, temporaries that stay in the last-level cache beat larger ones.
_CPU_TILE_BYTES = 8 * 2**20


def tile_bytes(like: Array) -> int:
    """How much the temporaries of one tile may take."""
    if on_accelerator(like):
        return memory.device_tile_bytes(like)
    return min(settings.working_bytes() // 2, _CPU_TILE_BYTES)


def problems_at_once(work: int, row_bytes: int, like: Array) -> int:
    """How many copies of a problem are worth solving as one batch.

    One copy takes ``work`` operations, as ``cpu.loader.compiled`` counts them, and ``row_bytes`` of
    memory. On a CPU, a batch never reaches kernels that one copy would not wait for.
    """
    if on_accelerator(like):
        return max(1, tile_bytes(like) // max(1, row_bytes))
    if settings.current().always_compile:
        return 1
    return max(1, (LEAST_COMPILED_WORK - 1) // max(1, work))


def spans(count: int, size: int) -> Iterator[slice]:
    """Slices of at most ``size`` that cover ``range(count)``."""
    size = max(1, size)
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def even_spans(count: int, most: int) -> list[slice]:
    """With no short last one, which might take another kernel whose rounding would decide ties."""
    if count <= most:
        return [slice(0, count)]
    n_spans = -(-count // max(1, most))
    return list(spans(count, -(-count // n_spans)))


def tiles(
    count: int, bytes_each: int, like: Array, *, least: int = 1, most: int | None = None
) -> Iterator[slice]:
    """Slices over ``count`` items, each of which needs ``bytes_each`` of temporaries."""
    size = max(least, tile_bytes(like) // max(1, bytes_each))
    return spans(count, size if most is None else min(size, most))


def read_rows(X: Array, span: slice, row_scale: Array | None = None) -> Array:
    """Rows ``span`` of ``X`` (b, n, p) in the compute type, each times its ``row_scale`` (b, n)."""
    rows = cast(X[:, span, :], compute_dtype(X))
    return rows if row_scale is None else rows * row_scale[:, span, None]
