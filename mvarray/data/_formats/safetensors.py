"""safetensors files of data, mapped. Their library checks the header, but would copy the rows."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mvarray._text import quoted
from mvarray.data._formats._contents import Contents
from mvarray.data._formats._mapping import map_array
from mvarray.data._formats._named_arrays import StoredArray, choose_matrix, in_pieces
from mvarray.data._formats._options import ReadOptions

_LENGTH_BYTES = 8
_TYPES = {"BOOL": "?", "C64": "<c8", "BF16": "<u2"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}"
    for kind, sizes in (("F", (2, 4, 8)), ("I", (1, 2, 4, 8)), ("U", (1, 2, 4, 8)))
    for size in sizes
}


def read(path: str, options: ReadOptions) -> Contents:
    import safetensors

    try:
        with safetensors.safe_open(path, "np") as checked:
            names, metadata = checked.keys(), checked.metadata() or {}
    except safetensors.SafetensorError as error:
        raise ValueError(f"the safetensors file is truncated or damaged ({error}).") from error
    if metadata.get("format", "").startswith("mvarray "):
        raise ValueError(f"this is a model, not data. {options.spelling.use_model}")
    with open(path, "rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(_LENGTH_BYTES), "little")))
        start = file.tell()
    return choose_matrix(
        {name: _stored(path, start, name, header[name]) for name in names}, options
    )


def _stored(path: str, start: int, name: str, entry: dict[str, Any]) -> StoredArray:
    kind, shape = entry["dtype"], tuple(entry["shape"])
    dtype = np.dtype(_TYPES.get(kind, "u1"))
    open_map = partial(map_array, path, start + entry["data_offsets"][0], shape, dtype)
    if kind in _TYPES and kind != "BF16":
        return StoredArray.mapped(shape, dtype, open_map)

    def widen(size: int) -> Iterator[np.ndarray]:
        if kind != "BF16":
            raise ValueError(f"{quoted(name)} has type {kind}. Save it as float16.")
        for halves in in_pieces(open_map(), size):  # bfloat16 is the upper half of a float32
            yield (halves.astype(np.uint32) << 16).view(np.float32)

    return StoredArray(shape, np.dtype(np.float32), widen)
