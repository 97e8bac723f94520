"""Read .npy, .npz and safetensors files, never through pickle."""

import zipfile
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvarray._reporting import warn
from mvarray._text import listed, quoted
from mvarray.data._formats.columns import find_columns
from mvarray.data._formats.dataset import Dataset, Request
from mvarray.data._formats.npy import map_npy

_SAFETENSORS_KINDS = {"F": "f", "B": "f", "I": "i", "U": "u"}


class Entry(NamedTuple):
    shape: tuple[int, ...]
    kind: str


def read_npy(path: str, request: Request) -> Dataset:
    if request.columns or request.identifiers:
        raise ValueError("a .npy file has no column names, so --columns and --id do not apply.")
    return Dataset(_as_matrix(map_npy(path), "the array"))


def read_npz(path: str, request: Request) -> Dataset:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            members = [name for name in archive.zip.namelist() if name.endswith(".npy")]
            if not members:
                raise ValueError(
                    "this is a spreadsheet, a PyTorch file or another zip archive. "
                    "Save the table as CSV, or the array as .npy or safetensors."
                )
            entries = {name.removesuffix(".npy"): _npz_entry(archive.zip, name) for name in members}
            return _choose(entries, archive.__getitem__, request)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"the archive is truncated or damaged ({error}).") from error


def read_safetensors(path: str, request: Request) -> Dataset:
    import safetensors

    try:
        with safetensors.safe_open(path, "np") as file:
            if (file.metadata() or {}).get("format", "").startswith("mvarray "):
                raise ValueError("this is a model, not data. Run: mvarray predict MODEL FILE")
            slices = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118
            types = {name: part.get_dtype() for name, part in slices.items()}

            def load(name: str) -> np.ndarray:
                if types[name].startswith(("F4", "F6", "F8")):
                    raise ValueError(f"{quoted(name)} has type {types[name]}. Save it as float16.")
                return _bfloat16(path, name) if types[name] == "BF16" else file.get_tensor(name)

            entries = {
                name: Entry(tuple(part.get_shape()), _SAFETENSORS_KINDS.get(types[name][0], "c"))
                for name, part in slices.items()
            }
            return _choose(entries, load, request)
    except safetensors.SafetensorError as error:
        raise ValueError(f"the safetensors file is truncated or damaged ({error}).") from error


def _bfloat16(path: str, name: str) -> np.ndarray:
    """NumPy has no such type. It is the upper half of a float32."""
    import safetensors

    with open(path, "rb") as file:
        tensor = dict(safetensors.deserialize(file.read()))[name]
    halves = np.frombuffer(tensor["data"], "<u2").reshape(tensor["shape"])
    return (halves.astype(np.uint32) << 16).view(np.float32)


def _npz_entry(archive: zipfile.ZipFile, member: str) -> Entry:
    layout = np.lib.format
    with archive.open(member) as file:
        is_first = layout.read_magic(file) == (1, 0)
        read = layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0
        shape, _, dtype = read(file)
    return Entry(shape, dtype.kind)


def _choose(
    entries: dict[str, Entry], load: Callable[[str], np.ndarray], request: Request
) -> Dataset:
    """The one matrix, with every array that has a value for each of its rows."""
    names = list(entries)
    identifiers = [names[j] for j in find_columns(names, request.identifiers, "--id names")]
    if request.columns:
        chosen = [names[j] for j in find_columns(names, request.columns, "--columns names")]
    else:
        matrices = [name for name in names if len(entries[name].shape) == 2]
        chosen = [name for name in matrices or names if name not in identifiers]
    if len(chosen) != 1:
        raise ValueError(f"name one array with --columns. The file has {listed(names) or 'none'}.")
    (name,) = chosen
    if entries[name].kind == "O":
        raise ValueError(f"{quoted(name)} holds Python objects. Save an array of numbers.")
    values, kept = _as_matrix(load(name), quoted(name)), {}
    for other, entry in entries.items():
        if other != name and entry.shape == values.shape[:1]:
            if entry.kind == "O":
                warn(f"left out {quoted(other)}, which is pickled. Save it with dtype=str.")
            else:
                kept[other] = load(other)
    return Dataset(values, (name,), identifiers=kept)


def _as_matrix(array: np.ndarray, what: str) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{what} has type {array.dtype}. Save an array of real numbers.")
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"{what} has shape {array.shape}. Save a matrix with one observation a row."
        )
    return array[:, None] if array.ndim == 1 else array
