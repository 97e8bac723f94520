"""The array libraries that have an adapter. No other shared file names one."""

from typing import NamedTuple


class Library(NamedTuple):
    """What must be known of a library without importing it."""

    folder: str
    """The package that holds its ``adapter.py``, absolute or relative to this one."""
    scoped: bool = False
    """Whether calls run inside its adapter's ``computing``, and retry when memory runs out."""
    also: tuple[str, ...] = ()
    """Other packages that define its arrays."""
    for_gpus: str | None = None
    """Its title, if ``device="cuda"`` may send host data to it. The first installed is taken."""
    doctor: tuple[str, ...] = ()
    """The packages whose versions the doctor reports. With none, it leaves the library out."""


LIBRARIES = {
    "numpy": Library(".numpy", doctor=("numpy", "numba")),
    "torch": Library(".torch", scoped=True, for_gpus="PyTorch", doctor=("torch", "triton")),
    "cupy": Library(".cupy", scoped=True, for_gpus="CuPy", doctor=("cupy",)),
    "jax": Library(".jax", scoped=True, also=("jaxlib",)),
    "array_api_strict": Library(".array_api_strict"),
}
