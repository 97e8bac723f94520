"""Map ``.npy`` files, never through pickle."""

import os

import numpy as np

_ZIP_MAGIC = b"PK"


def map_npy(path: str | os.PathLike[str]) -> np.ndarray:
    """The array in ``path`` as a read-only memory map, or an error that names the cause."""
    name = os.fspath(path)
    if os.path.isdir(name):
        raise ValueError(f"{name} is a folder. Pass a list of its .npy files, in order.")
    with open(name, "rb") as file:
        magic = file.read(len(np.lib.format.MAGIC_PREFIX))
    if magic != np.lib.format.MAGIC_PREFIX:
        what = "an archive such as .npz" if magic.startswith(_ZIP_MAGIC) else "not a .npy file"
        raise ValueError(f"{name} is {what}. Save each array with numpy.save.")
    try:
        return np.lib.format.open_memmap(name, mode="r")
    except (ValueError, EOFError) as error:
        if "Python objects" in str(error):
            raise ValueError(f"{name} holds Python objects. Save an array of numbers.") from error
        raise ValueError(f"{name} is truncated or damaged ({error}). Write it again.") from error
