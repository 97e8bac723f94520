"""How far a fit has come. Kept in a checkpoint, it lets the same call resume after a kill."""

import copy
import time
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mvarray._random import host_generator
from mvarray._types import Path, RandomState
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import draw_seed
from mvarray.data._storage.checkpoint import Checkpoint

_WORK_PER_WRITE = 20  # a write waits until it costs at most a twentieth of the time
_NAMES_IN_FILES = {"n_runs": "run", "state": "state", "best": "best", "rng": "rng", "seed": "seed"}


class Progress:
    n_runs = 0
    """The restarts that have finished."""
    best: Any = None
    """The best of them."""
    state: Any = None
    """That of the restart under way."""
    rng: np.random.Generator
    """The source of the starts. On resuming, it is the generator as it was."""
    observer: Callable[[Any], None] | None = None
    """It is shown every state."""
    _first_rng_state: Mapping[str, Any]
    _checkpoint: Checkpoint | None = None
    _next_write = 0.0

    @classmethod
    def open(
        cls, path: Path | None, rows: Rows, random_state: RandomState, options: dict[str, Any]
    ) -> "Progress":
        """That of the checkpoint at ``path``, which must be of these ``rows`` and ``options``."""
        self = cls()
        self.rng = host_generator(random_state)
        self._first_rng_state = self.rng.bit_generator.state
        if path is not None:
            self._checkpoint = Checkpoint(path, rows, {**options, "random_state": random_state})
            if (stored := self._checkpoint.read(_NAMES_IN_FILES.values())) is None:
                self._write()  # an unusable path fails now, and the seed is kept
                self._next_write = 0.0
            else:
                vars(self).update(zip(_NAMES_IN_FILES, stored, strict=True))
        return self

    @cached_property
    def seed(self) -> int:
        """For draws that come before the first restart, and so are made again on resuming."""
        first = copy.deepcopy(self.rng)  # leaves the stream of the starts alone
        first.bit_generator.state = self._first_rng_state
        return draw_seed(np.random.default_rng(first.integers(2**63, size=2)))

    @property
    def is_stored(self) -> bool:
        return self._checkpoint is not None

    @property
    def is_followed(self) -> bool:
        """Whether a checkpoint or an observer needs the restarts one at a time."""
        return self.is_stored or self.observer is not None

    def record(self, state: Any) -> None:
        self.state = state
        if self.observer is not None:
            self.observer(state)
        if self.is_stored and time.monotonic() >= self._next_write:
            self._write()

    def finish_run(self, best: Any) -> None:
        self.n_runs, self.state, self.best = self.n_runs + 1, None, best
        self._write()

    def _write(self) -> None:
        if self._checkpoint is None:
            return
        began = time.monotonic()
        self._checkpoint.write({key: getattr(self, name) for name, key in _NAMES_IN_FILES.items()})
        self._next_write = began + _WORK_PER_WRITE * (time.monotonic() - began)
