"""A checkpoint file: the progress of one fit, which no other fit may take up."""

import os
from collections.abc import Iterable
from typing import Any

from mvarray._types import Path
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.archive import Archive, write_archive
from mvarray.data._storage.fingerprint import data_fingerprint, option_fingerprint


class Checkpoint:
    def __init__(self, path: Path, rows: Rows, options: dict[str, Any]) -> None:
        """The names of the ``options`` are part of the format. One that a file lacks was None."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, but got {path!r}.")
        self._path, self._like, self._options = path, rows.like, options
        self._identity = {name: option_fingerprint(value) for name, value in options.items()}
        self._identity["the data"] = data_fingerprint(rows)

    def write(self, entries: dict[str, Any]) -> None:
        write_archive(self._path, "checkpoint", {"identity": self._identity, **entries})

    def read(self, names: Iterable[str]) -> list[Any] | None:
        """These entries, or None if there is no file yet."""
        if not os.path.exists(self._path):
            return None
        archive = Archive(self._path, "checkpoint")
        identity = archive.read("identity")
        for name in dict.fromkeys([*self._identity, *identity]):
            ours, theirs = (own.get(name, "None") for own in (self._identity, identity))
            # Older files know a frame or a series by its repr.
            if theirs != ours and not (
                name in self._options and theirs == repr(self._options[name])
            ):
                raise ValueError(
                    f"The checkpoint {os.fspath(self._path)} belongs to another fit: {name} is "
                    f"{theirs} there, but {ours} here. Delete the file, or name another."
                )
        return [archive.read(name, self._like) for name in names]
