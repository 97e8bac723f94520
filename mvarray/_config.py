"""Settings for the calls inside a ``with`` block."""

from contextlib import AbstractContextManager
from typing import Any, Literal

from mvarray._options import check_choice, check_count, check_number
from mvarray_backends import settings

__all__ = ["config"]


def config(
    *,
    kernels: Literal["tuned", "portable"] | None = None,
    working_memory: float | None = None,
    n_threads: int | None = None,
    tf32: bool | None = None,
) -> AbstractContextManager[None]:
    """Change settings for the calling thread inside a ``with`` block.

    Parameters
    ----------
    kernels : "tuned" or "portable"
        ``"portable"`` runs standard array operations alone. The default is ``"tuned"``.
    working_memory : float
        MiB that temporary arrays may take. The default is 256, and for tiles on a GPU a share of
        its free memory.
    n_threads : int
        Threads of the tuned CPU kernels. The default is every usable core, or
        ``OMP_NUM_THREADS`` if that is lower.
    tf32 : bool
        Allow float32 products with 10-bit mantissas: the Triton kernel for the nearest centre
        uses them, and other products follow the library's own setting. The default is False.
    """
    changes: dict[str, Any] = {}
    if kernels is not None:
        changes["kernels"] = check_choice("kernels", kernels, ("tuned", "portable"))
    if working_memory is not None:
        changes["working_memory"] = check_number("working_memory", working_memory, positive=True)
    if n_threads is not None:
        changes["n_threads"] = check_count("n_threads", n_threads)
    if tf32 is not None:
        changes["tf32"] = check_choice("tf32", tf32, (False, True))
    return settings.using(**changes)
