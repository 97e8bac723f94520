"""The container of models and checkpoints: one safetensors file with JSON metadata."""

import json
import os
import zlib
from functools import cached_property
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from mvarray import __version__
from mvarray._types import Path
from mvarray.data._checks.convert import move_arrays
from mvarray.data._replacing import replacing
from mvarray.data._storage.encoding import Encoder, decode
from mvarray_backends.arrays import Array

# The newest that can be read. Raise it with any change to what is stored, and add any migration
# to ``Archive``.
FORMAT_VERSION = 2


def write_archive(path: Path, kind: str, content: dict[str, Any], version: int = 1) -> None:
    """``version`` is the oldest that can hold the content, so that most releases can read it."""
    encoder = Encoder()
    text = json.dumps({key: encoder.encode(value, key) for key, value in content.items()})
    metadata = {
        "format": f"mvarray {kind}",
        "format_version": str(max(version, encoder.version)),
        "mvarray_version": __version__,
        "content": text,
        "crc32": _checksum(text, encoder.arrays),
    }
    with replacing(path) as temporary:
        temporary.write_bytes(save(encoder.arrays, metadata))


class Archive:
    """An opened and verified file, whose entries are decoded on request."""

    def __init__(self, path: Path, kind: str) -> None:
        self.name, self._kind = os.fspath(path), kind
        with open(self.name, "rb"):  # Python's own errors name the file and the cause
            pass
        try:
            with safe_open(self.name, "np") as file:
                metadata = file.metadata() or {}
                _check_format(self.name, kind, metadata)
                self._arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        except SafetensorError as error:
            raise ValueError(
                f"{self.name} is truncated, or is not an mvarray {kind} file ({error}). "
                "Copy it again from its source."
            ) from error
        self._text = metadata.get("content", "")
        if metadata.get("crc32") != _checksum(self._text, self._arrays):
            raise ValueError(
                f"{self.name} is damaged: its checksum is wrong. Copy it again from its source."
            )

    def read(self, key: str, like: Array | None = None, *, expected: type = object) -> Any:
        """One entry. Arrays that were not NumPy's go to where ``like`` is, if that is given."""

        def array(name: str, was_numpy: bool) -> Array:
            host = self._arrays[name]
            return host if was_numpy or like is None else move_arrays(host, like)

        try:
            if not isinstance(value := decode(self._content[key], array), expected):
                raise TypeError(f"{key} is no {expected.__name__}")
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self.name} is damaged, or holds something that is not an mvarray {self._kind}: "
                f"{error!r}."
            ) from error
        return value

    @cached_property
    def _content(self) -> Any:
        return json.loads(self._text)


def _check_format(name: str, kind: str, metadata: dict[str, str]) -> None:
    found, version = metadata.get("format", ""), metadata.get("format_version", "")
    if found != f"mvarray {kind}" or not version.isdecimal():
        other = f"an {found} file" if found.startswith("mvarray ") else "a safetensors file"
        raise ValueError(f"{name} is {other}, but not an mvarray {kind} file.")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the {FORMAT_VERSION} "
            f"that mvarray {__version__} reads. Upgrade mvarray."
        )


def _checksum(text: str, arrays: dict[str, np.ndarray]) -> str:
    checksum = zlib.crc32(text.encode())
    for key in sorted(arrays):
        layout = f"{key}{arrays[key].shape}{arrays[key].dtype.name}"
        checksum = zlib.crc32(arrays[key].tobytes(), zlib.crc32(layout.encode(), checksum))
    return f"{checksum:08x}"
