"""Tell whether two fits have the same data and options."""

import copy
import hashlib
import inspect
from numbers import Number
from typing import Any

import numpy as np

from mvarray.data._checks.convert import is_array
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import library, to_host

_DEEPEST = 6  # objects may refer to each other in a circle


def data_fingerprint(rows: Rows) -> str:
    """A hash of every value and weight. It does not depend on how the rows are cut into blocks."""
    total = rows.reduce(_hash_block) % 2**64
    return f"{library(rows.like)} {to_host(rows.like).dtype} {rows.shape} {total:016x}"


def option_fingerprint(value: Any, depth: int = 0) -> str:
    if (host := _as_numbers(value)) is not None:
        return f"an array {host.shape} {_digest(host.tobytes())}"
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return f"a generator {_digest(copy.deepcopy(value).bytes(32))}"
    if callable(value):
        code = getattr(value, "__code__", None)
        numbers = [] if code is None else [c for c in code.co_consts if not inspect.iscode(c)]
        body = b"" if code is None else code.co_code + repr((numbers, code.co_names)).encode()
        return f"{getattr(value, '__qualname__', type(value).__qualname__)} {_digest(body)}"
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, str | Number):  # subclasses, such as enumerations, have attributes too
        return repr(value.item() if isinstance(value, np.generic) else value)
    if hasattr(value, "to_numpy"):
        return option_fingerprint(value.to_numpy())
    parts = value if isinstance(value, dict) else getattr(value, "__dict__", None)
    if isinstance(value, list | tuple | np.ndarray):
        parts = dict(enumerate(value))
    if parts is None:
        return repr(value.item() if isinstance(value, np.generic) else value)
    inner = [
        (key, option_fingerprint(part, depth + 1))
        for key, part in parts.items()
        if depth < _DEEPEST
    ]
    return f"a {type(value).__qualname__} {_digest(repr(inner).encode())}"


def _as_numbers(value: Any) -> np.ndarray | None:
    if not (is_array(value) or isinstance(value, list | tuple)):
        return None
    try:
        host = np.ascontiguousarray(to_host(value))
    except (ValueError, RuntimeError, TypeError):  # ragged, or arrays that stay on their device
        return None
    return None if host.dtype.kind == "O" else host


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _hash_block(block: Block) -> int:
    n_problems, _, n_columns = block.values.shape
    total = 0
    for tile in block.tiles(32 * n_columns):
        values = to_host(tile.values)
        if tile.weights is not None:
            values = np.concatenate([values, to_host(tile.weights)[..., None]], axis=2)
        words = np.ascontiguousarray(values).view(np.uint32)
        factors = _scramble(np.arange(1, words.shape[2] + 1, dtype=np.uint64)) | np.uint64(1)
        places = (
            np.arange(tile.span.start, tile.span.stop) * n_problems + np.arange(n_problems)[:, None]
        )
        hashes = np.einsum("bnw,w->bn", words, factors) + _scramble(places.astype(np.uint64))
        total += int(_scramble(hashes).sum())
    return total


def _scramble(words: np.ndarray) -> np.ndarray:
    """A bijection of 64-bit words in which every input bit reaches every output bit."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64's
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))
