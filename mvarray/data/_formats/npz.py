"""NumPy's ``.npz`` archives, read without pickle."""

import zipfile
import zlib

import numpy as np

from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._named_arrays import ArrayInfo, choose_matrix
from mvarray.data._formats._options import ReadOptions


def read(path: str, options: ReadOptions) -> Dataset:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            members = [name for name in archive.zip.namelist() if name.endswith(".npy")]
            if not members:
                raise ValueError(
                    "this is a spreadsheet, a PyTorch file or another zip archive. "
                    "Save the table as CSV, or the array as .npy or safetensors."
                )
            arrays = {name.removesuffix(".npy"): _read_info(archive.zip, name) for name in members}
            return choose_matrix(path, arrays, archive.__getitem__, options)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"the archive is truncated or damaged ({error}).") from error


def _read_info(archive: zipfile.ZipFile, member: str) -> ArrayInfo:
    layout = np.lib.format
    with archive.open(member) as file:
        is_v1 = layout.read_magic(file) == (1, 0)
        read_header = layout.read_array_header_1_0 if is_v1 else layout.read_array_header_2_0
        shape, _, dtype = read_header(file)
    return ArrayInfo(shape, dtype.kind)
