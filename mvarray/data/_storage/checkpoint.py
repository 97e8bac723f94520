"""Keep the progress of a long fit in a file, so that the same call resumes after a kill."""

import copy
import os
import time
from typing import Any

import numpy as np

from mvarray._types import Path
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import draw_seed
from mvarray.data._storage.archive import Archive, write_archive
from mvarray.data._storage.fingerprint import data_fingerprint, option_fingerprint
from mvarray_backends.arrays import Array

_PROGRESS = ("run", "state", "best", "rng", "seed")
_WORK_PER_WRITE = 20  # a write waits until it costs at most a twentieth of the time


class RestartLog:
    """Which restart a fit is in, its state there, and the best of the earlier restarts."""

    run = 0
    state: Any = None
    best: Any = None

    def record(self, state: Any) -> None:
        """Note an iteration of the current restart."""
        self.state = state

    def finish_run(self, best: Any) -> None:
        self.run, self.state, self.best = self.run + 1, None, best


class Checkpoint(RestartLog):
    """A log that is kept in a file. With no ``path`` nothing is stored."""

    def __init__(
        self,
        path: Path | None,
        rows: Rows,
        options: dict[str, Any],
        rng: np.random.Generator,
    ) -> None:
        """Draw from ``self.rng`` afterwards: on resuming, it is the generator as it was."""
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, but got {path!r}.")
        self._path, self.rng, self._next_write = path, rng, 0.0
        # For draws made before the first restart. The copy leaves the caller's stream alone.
        self.seed = draw_seed(np.random.default_rng(copy.deepcopy(rng).integers(2**63, size=2)))
        if path is None:
            return
        self._identity = {name: option_fingerprint(value) for name, value in options.items()}
        self._identity["the data"] = data_fingerprint(rows)
        if os.path.exists(path):
            self._resume(path, rows.like)
        else:
            self._write(path)  # an unusable path fails now, and the seed is kept
            self._next_write = 0.0

    def record(self, state: Any) -> None:
        super().record(state)
        if self._path is not None and time.monotonic() >= self._next_write:
            self._write(self._path)

    def finish_run(self, best: Any) -> None:
        super().finish_run(best)
        if self._path is not None:
            self._write(self._path)

    def _write(self, path: Path) -> None:
        began = time.monotonic()
        progress = {name: getattr(self, name) for name in _PROGRESS}
        write_archive(path, "checkpoint", {"identity": self._identity, **progress})
        self._next_write = began + _WORK_PER_WRITE * (time.monotonic() - began)

    def _resume(self, path: Path, like: Array) -> None:
        archive = Archive(path, "checkpoint")
        identity = archive.read("identity")
        for name, ours in self._identity.items():
            if (theirs := identity.get(name)) != ours:
                raise ValueError(
                    f"The checkpoint {os.fspath(path)} belongs to another fit: {name} is {theirs} "
                    f"there, but {ours} here. Delete the file, or name another."
                )
        for name in _PROGRESS:
            setattr(self, name, archive.read(name, like))
