"""Files of ``torch.save``, through the loader that builds tensors and plain containers alone."""

import pickle
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mvarray._extras import require
from mvarray.data._checks.vectors import VectorColumn
from mvarray.data._formats._contents import Contents
from mvarray.data._formats._named_arrays import StoredArray, choose_matrix, in_pieces
from mvarray.data._formats._options import ReadOptions

_FIRST_SAFE_VERSION = "2.6"  # earlier weights-only loaders could be made to run code


def read(path: str, options: ReadOptions) -> Contents:
    torch = require("torch", "Reading a .pt file")
    if torch.__version__ < _FIRST_SAFE_VERSION:  # this class compares as a version
        raise ImportError(f"Reading a .pt file needs torch {_FIRST_SAFE_VERSION} or later.")
    try:
        saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise ValueError(
            "this PyTorch file holds more than tensors, lists and dictionaries, and loading it "
            "could run code. Save the tensor alone."
        ) from error
    except (RuntimeError, EOFError, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"the PyTorch file is truncated or damaged ({cause}).") from error
    entries = saved.items() if isinstance(saved, Mapping) else [("", saved)]
    arrays = {str(name): _stored(torch, value, str(name)) for name, value in entries}
    return choose_matrix({name: a for name, a in arrays.items() if a is not None}, options)


def _stored(torch: Any, value: Any, name: str) -> StoredArray | None:
    if isinstance(value, list | tuple) and value:
        if all(isinstance(item, str) for item in value):
            return _held(np.array(value, np.dtypes.StringDType()))
        if all(isinstance(item, int | float) for item in value):
            return _held(np.array(value))
        rows = [_numbers(torch, v) if isinstance(v, torch.Tensor) else v for v in value]
        if any(isinstance(row, np.ndarray) for row in rows) or not name:
            return _held(VectorColumn(repr(name) if name else "the list").from_objects(rows))
    if isinstance(value, list | tuple | Mapping) and value:
        # It may hide the vectors, so a tensor of identifiers must not pass for the only array.
        return _held(np.empty((), object))
    if not isinstance(value, torch.Tensor):
        return None
    if value.layout != torch.strided or value.is_quantized or value.is_nested or value.is_meta:
        raise ValueError("this PyTorch file holds a tensor that is not dense. Save a plain one.")
    if not _must_widen(torch, value):
        return _held(_numbers(torch, value))

    def widen(size: int) -> Iterator[np.ndarray]:
        return (_numbers(torch, piece) for piece in in_pieces(value, size))

    return StoredArray(tuple(value.shape), np.dtype(np.float32), widen)


def _held(array: np.ndarray) -> StoredArray:
    return StoredArray.mapped(array.shape, array.dtype, lambda: array)


def _must_widen(torch: Any, tensor: Any) -> bool:
    """NumPy has neither bfloat16 nor the floats of 8 bits."""
    return tensor.is_floating_point() and tensor.itemsize < 4 and tensor.dtype != torch.float16


def _numbers(torch: Any, tensor: Any) -> np.ndarray:
    return (tensor.float() if _must_widen(torch, tensor) else tensor).numpy(force=True)
