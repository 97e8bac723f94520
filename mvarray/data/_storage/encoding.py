"""Nested Python values as JSON plus named arrays, with no pickle.

JSON's own values stand for themselves. Anything else is an object with one key, its tag.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mvarray.data._checks.convert import is_array, is_scipy_sparse, is_sparse
from mvarray.data._checks.frames import is_frame
from mvarray.data._storage import records
from mvarray_backends.adapters import ADAPTERS
from mvarray_backends.arrays import Array, library, to_host
from mvarray_backends.portable.entries import nonzero_entries

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
_VERSION_OF_SPARSE = 2


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.version = 1
        """The oldest format that has all the tags used so far."""

    def encode(self, value: Any, path: str) -> Any:
        """``path`` names the value, in errors and among the arrays."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if is_sparse(value):
            return self._encode_sparse(value, path)
        if is_array(value) or is_frame(value):
            return self._encode_array(value, path)
        if records.is_record(value):
            name, fields = records.take_apart(value)
            return {"record": [name, self.encode(fields, path)]}
        if isinstance(value, list | tuple | range):
            items = [self.encode(item, f"{path}.{i}") for i, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.encode(v, f"{path}.{key}") for key, v in value.items()}}
        if isinstance(value, np.random.Generator):
            return {"generator": self.encode(_as_lists(value.bit_generator.state), path)}
        if isinstance(value, np.random.RandomState):
            return {"random_state": self.encode(_as_lists(value.get_state(legacy=False)), path)}
        if hasattr(value, "__fspath__"):
            return str(value)
        if device := ADAPTERS[type(value)].device_name(value):
            return device
        raise TypeError(
            f"{path} is a {type(value).__name__}, which only pickle could store. "
            "Set it to a number, a string or an array before saving."
        )

    def _encode_array(self, value: Array, path: str) -> Any:
        host = to_host(value.compute() if library(value) == "dask" else value)
        if host.dtype.kind in "OU":
            return {"texts": [str(item) for item in host]}
        self.arrays[path] = host.astype(host.dtype.newbyteorder("="), order="C")
        return {"numpy" if library(value) == "numpy" else "array": path}

    def _encode_sparse(self, value: Any, path: str) -> Any:
        if value.ndim != 2:
            raise TypeError(f"{path} is sparse, but not a matrix. Make it dense before saving.")
        self.version = max(self.version, _VERSION_OF_SPARSE)
        # The other formats can be far larger than their entries, or slow to build.
        form = value.format if is_scipy_sparse(value) and value.format in ("coo", "csc") else "csr"
        is_matrix = type(value).__name__.endswith("_matrix")
        parts = [form, is_matrix, list(value.shape), *nonzero_entries(value)]
        return {"sparse": self.encode(parts, path)}


def decode(value: Any, array: Callable[[str, bool], Array]) -> Any:
    """The inverse of ``Encoder.encode``. ``array(name, was_numpy)`` supplies each array."""

    def inner(part: Any) -> Any:
        return decode(part, array)

    if isinstance(value, list):
        return [inner(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    readers: dict[str, Callable[[], Any]] = {
        "float": lambda: float(content),
        "numpy": lambda: array(content, True),
        "array": lambda: array(content, False),
        "texts": lambda: np.array(content, dtype=object),
        "sparse": lambda: _sparse_matrix(*inner(content)),
        "tuple": lambda: tuple(inner(content)),
        "dict": lambda: {key: inner(item) for key, item in content.items()},
        "record": lambda: records.put_together(content[0], inner(content[1])),
        "generator": lambda: np.random.Generator(_bit_generator(inner(content))),
        "random_state": lambda: _random_state(inner(content)),
    }
    return readers[tag]()


def _sparse_matrix(form: str, is_matrix: bool, shape: list[int], *entries: np.ndarray) -> Any:
    from scipy.sparse import coo_array, coo_matrix

    rows, columns, values = entries
    if values.dtype == np.float16:  # which SciPy's matrices cannot hold
        values = values.astype(np.float32)
    make = coo_matrix if is_matrix else coo_array
    return make((values, (rows, columns)), shape=tuple(shape)).asformat(form)


def _as_lists(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _as_lists(value) for key, value in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state


def _bit_generator(state: dict[str, Any]) -> Any:
    name = _BIT_GENERATORS[_BIT_GENERATORS.index(state["bit_generator"])]
    generator = getattr(np.random, name)(0)
    generator.state = state
    return generator


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    random_state = np.random.RandomState(_bit_generator(state))
    random_state.set_state(state)
    return random_state
