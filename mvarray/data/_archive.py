"""The container of models and checkpoints: one safetensors file with JSON metadata."""

import json
import os
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from mvarray import __version__
from mvarray.data._encoding import Encoder, Records, decode
from mvarray.data._output import replacing
from mvarray_backends.arrays import Array

# Raise this with any change to what is stored, and add a migration to ``read_archive``.
FORMAT_VERSION = 1

Path = str | os.PathLike[str]


def write_archive(path: Path, kind: str, content: dict[str, Any], records: Records) -> None:
    encoder = Encoder(records)
    text = json.dumps({key: encoder.encode(value, key) for key, value in content.items()})
    metadata = {
        "format": f"mvarray {kind}",
        "format_version": str(FORMAT_VERSION),
        "mvarray_version": __version__,
        "content": text,
        "crc32": _checksum(text, encoder.arrays),
    }
    with replacing(path) as temporary:
        temporary.write_bytes(save(encoder.arrays, metadata))


def read_archive(
    path: Path,
    kind: str,
    records: Records,
    place: Callable[[np.ndarray, bool], Array],
    only: str | None = None,
) -> dict[str, Any]:
    """The content, or ``only`` one entry of it, with arrays through ``place(array, was_numpy)``."""
    name = os.fspath(path)
    with open(name, "rb"):  # Python's own errors name the file and the cause
        pass
    try:
        with safe_open(name, "np") as file:
            metadata = file.metadata() or {}
            _check_format(name, kind, metadata)
            arrays = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(
            f"{name} is truncated, or is not an mvarray {kind} file ({error}). "
            "Copy it again from its source."
        ) from error
    text = metadata.get("content", "")
    if metadata.get("crc32") != _checksum(text, arrays):
        raise ValueError(
            f"{name} is damaged: its checksum is wrong. Copy it again from its source."
        )
    try:
        return {
            key: decode(value, records, lambda key, was_numpy: place(arrays[key], was_numpy))
            for key, value in json.loads(text).items()
            if only in (None, key)
        }
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} holds something that is not an mvarray {kind}: {error!r}."
        ) from error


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
