"""Where a fixed-point iteration is heading, and how far it still has to go."""

import numpy as np

from mvarray_backends.arrays import Array, cast, epsilon, from_host, namespace, to_host

_MOST_SECANTS = 12


class Secants:
    """Anderson's (1965) extrapolation from the last steps of b iterations x → x + r(x)."""

    def __init__(self, amplification: np.ndarray) -> None:
        self.amplification = amplification
        """(b,): the greatest known ratio of the distance from the fixed point to the step."""
        self._moves: list[Array] = []
        self._changes: list[Array] = []

    def add(self, move: Array, change: Array) -> None:
        """A ``move`` (b, m) of x and the ``change`` of r, or zeros for a problem that has none."""
        xp = namespace(move)
        both = xp.stack([move, change])
        moved, changed = to_host(xp.sqrt(xp.vecdot(both, both))).astype(np.float64)
        inverse = 1 / np.where(changed > 0, changed, np.inf)
        self.amplification = np.maximum(self.amplification, moved * inverse)
        move, change = (x * from_host(inverse[:, None], move) for x in (move, change))
        self._moves = [*self._moves, move][-_MOST_SECANTS:]
        self._changes = [*self._changes, change][-_MOST_SECANTS:]

    def forget(self, problems: np.ndarray) -> None:
        if problems.any() and self._moves:
            kept = cast(from_host(~problems[:, None], self._moves[0]), self._moves[0].dtype)
            self._moves = [move * kept for move in self._moves]
            self._changes = [change * kept for change in self._changes]

    def leap(self, step: Array) -> Array:
        """What to add (b, m) to x + ``step``, to reach the point whose own step seems least."""
        xp = namespace(step)
        if not self._moves:
            return xp.zeros_like(step)
        known = xp.stack([*self._changes, step], axis=1)
        changes = known[:, :-1, :]
        products = to_host(changes @ known.mT).astype(np.float64)
        ridge = epsilon(step) ** (2 / 3) * np.eye(len(self._moves))
        shares = np.linalg.solve(products[:, :, :-1] + ridge, products[:, :, -1:])
        return -(from_host(shares.mT, step) @ (xp.stack(self._moves, axis=1) + changes))[:, 0, :]
