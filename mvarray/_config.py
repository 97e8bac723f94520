"""Settings for the calls inside a ``with`` block."""

from contextlib import AbstractContextManager
from typing import Any, Literal, TypeAlias, get_args

from mvarray._options import check_choice, check_count, check_number
from mvarray_backends import settings

__all__ = ["config"]

Kernels: TypeAlias = Literal["tuned", "portable"]


def config(
    *,
    kernels: Kernels | None = None,
    working_memory: float | None = None,
    n_threads: int | None = None,
    tf32: bool | None = None,
) -> AbstractContextManager[None]:
    """Change settings for the calling thread inside a ``with`` block.

    A setting that is left out keeps its present value, so blocks can be nested.

    Parameters
    ----------
    kernels : {"tuned", "portable"}, optional
        ``"portable"`` runs standard array operations alone. At first it is ``"tuned"``.
    working_memory : float, optional
        MiB that temporary arrays may take. At first it is 256, and for tiles on a GPU a share of
        its free memory.
    n_threads : int, optional
        Threads of the tuned CPU kernels. At first it is every usable core, or
        ``OMP_NUM_THREADS`` if that is lower.
    tf32 : bool, optional
        Allow float32 products with 10-bit mantissas: the Triton kernel for the nearest centre
        uses them, and other products follow the library's own setting. At first it is False.

    Returns
    -------
    context manager
        Applies the settings on entry, and restores the earlier ones on exit.

    Examples
    --------
    >>> import mvarray
    >>> with mvarray.config(working_memory=64, n_threads=1):
    ...     mvarray.mean([[0.0, 1.0], [2.0, 5.0]]).tolist()
    [1.0, 3.0]
    """
    changes: dict[str, Any] = {}
    if kernels is not None:
        changes["kernels"] = check_choice("kernels", kernels, get_args(Kernels))
    if working_memory is not None:
        changes["working_memory"] = check_number("working_memory", working_memory, positive=True)
    if n_threads is not None:
        changes["n_threads"] = check_count("n_threads", n_threads)
    if tf32 is not None:
        changes["tf32"] = check_choice("tf32", tf32, (False, True))
    return settings.using(**changes)
