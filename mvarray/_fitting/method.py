"""An iterative algorithm as the driver sees it: start, step, finish.

Starts, states and runs are named tuples of arrays, each with the b problems first.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array


class AnyState(Protocol):
    """All that one iteration hands to the next, which is what a checkpoint stores."""

    @property
    def n_steps(self) -> int: ...

    @property
    def is_running(self) -> bool:
        """Whether some problem has yet to converge. The others stay as they are."""


class AnyRun(Protocol):
    """The outcome of one start."""

    @property
    def history(self) -> Array:
        """(b, iterations): the objective after each. A problem that stops repeats its last."""

    @property
    def n_iter(self) -> Array: ...

    @property
    def converged(self) -> Array: ...

    def with_history(self, history: Array) -> Self: ...


State = TypeVar("State", bound=AnyState)
Run = TypeVar("Run", bound=AnyRun)


class Method(ABC, Generic[State, Run]):
    title: ClassVar[str]
    """Of the progress bar."""
    unconverged: ClassVar[str]
    """The warning's first words, with {} for ``max_iter``. Programs filter warnings by them."""
    rows: Rows

    @abstractmethod
    def start(self, start: Any) -> State: ...

    @abstractmethod
    def step(self, state: State) -> State: ...

    @abstractmethod
    def finish(self, state: State) -> Run: ...

    @abstractmethod
    def improves(self, new: Run, best: Run) -> Array:
        """For which problems (b,) a later restart is to replace the best so far."""

    def resume(self, state: State) -> State:
        """Prepare to step from a state that a checkpoint held."""
        return state

    def planned_work(self, max_iter: int) -> Sequence[int] | None:
        """The size of each step, if steps differ and are known, for the time left on the bar."""
        return None

    def figures(self, state: State) -> dict[str, float]:
        """What the progress bar shows."""
        return {}

    def restarts_at_once(self) -> int:
        """How many restarts are worth running as one batch. Above 1, define ``repeated``."""
        return 1

    def repeated(self, times: int) -> Self:
        """This method on ``times`` copies of its problems, one copy after the other."""
        raise NotImplementedError
