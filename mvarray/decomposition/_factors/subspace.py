"""The leading eigenpairs of large matrices, each found from those of the one before.

The method is LOBPCG with no preconditioner (Knyazev 2001), which needs only products.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvarray.data._checks.memory import check_memory, fits_in_memory
from mvarray.linalg._matrices import identity, outer
from mvarray_backends.arrays import Array, epsilon, from_host, item_bytes, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigh

_MOST_NARROW_COLUMNS = 128
# A matrix that is about to change again deserves no more than this fall in its residuals.
_PROGRESS = 0.05
_PROBING_STEPS = 16
_MATRICES_TO_SOLVE = 5
_MOST_ROWS_A_VECTOR = 16  # up to which the rows' own products cost less than a search


def is_wide(p: int, m: int) -> bool:
    """Whether m factors of p variables are few enough to find without the other eigenpairs."""
    return p > _MOST_NARROW_COLUMNS and 6 * _with_spares(m) <= p


def are_comparable(variances: Array) -> bool:
    """Whether, of ``variances`` (b, p), the largest leave enough digits to the others."""
    xp, eps = namespace(variances), epsilon(variances)
    ordered = xp.sort(variances, axis=1)
    least, median, largest = ordered[:, 0], ordered[:, ordered.shape[1] // 2], ordered[:, -1]
    return bool(xp.all((median > eps**0.3 * largest) & (least > eps**0.7 * largest)))


def fixed_directions(count: int, like: Array, seed: int = 0) -> Array:
    """(b, count, p) for ``like`` (b, ..., p): the same on every call, and special to no matrix."""
    drawn = np.random.default_rng(seed).standard_normal((1, count, like.shape[-1]))
    return namespace(like).broadcast_to(from_host(drawn, like), (like.shape[0], *drawn.shape[1:]))


class Implicit(NamedTuple):
    """diag(scale) C diag(scale) + diag(shift), which is multiplied without being formed."""

    core: Array
    """C (b, p, p), or if ``is_root`` the rows Z (b, n, p) for which C = ZᵀZ."""
    is_root: bool
    scale: Array
    """(b, p)"""
    shift: Array
    """(b, p)"""
    diagonal: Array
    """(b, p): of the whole."""

    def scaled(self, factors: Array) -> "Implicit":
        squares = factors * factors
        return self._replace(
            scale=self.scale * factors, shift=self.shift * squares, diagonal=self.diagonal * squares
        )

    def reduced(self, amounts: Array) -> "Implicit":
        return self._replace(shift=self.shift - amounts, diagonal=self.diagonal - amounts)

    def times(self, rows: Array) -> Array:
        """The product with each of ``rows`` (b, k, p)."""
        scaled = rows * self.scale[:, None, :]
        product = (scaled @ self.core.mT if self.is_root else scaled) @ self.core
        return product * self.scale[:, None, :] + rows * self.shift[:, None, :]

    def check_room(self, what: str, n_matrices: int, remedy: str) -> None:
        p = self.scale.shape[1]
        check_memory(f"{what} {p:,}×{p:,} matrix", n_matrices * self._n_bytes(), self.scale, remedy)

    def can_be_solved(self) -> bool:
        return fits_in_memory(_MATRICES_TO_SOLVE * self._n_bytes(), self.scale)

    def _n_bytes(self) -> int:
        b, p = self.scale.shape
        return b * p * p * item_bytes(self.scale)

    def to_solve(self) -> Array:
        """The matrix itself, if there is room to find all its eigenpairs."""
        self.check_room(
            "These factors cannot be found from products alone, and solving the",
            _MATRICES_TO_SOLVE,
            "Pass standardize=True, or use fewer factors or columns.",
        )
        return self.formed()

    def formed(self) -> Array:
        C = self.core.mT @ self.core if self.is_root else self.core
        on_diagonal = identity(C) > 0
        return namespace(C).where(on_diagonal, self.diagonal[:, :, None], C * outer(self.scale))


class Leading(NamedTuple):
    values: Array
    """(b, m), ascending."""
    vectors: Array
    """(b, p, m)"""
    settled: Array
    """(b,): whether they are as accurate as the fit's result must be."""


class Subspace:
    """A matrix S, and the m leading eigenpairs of the matrices that a fit makes of it."""

    def __init__(self, matrix: Implicit, m: int, tol: float) -> None:
        self.matrix, self._m, self._tol = matrix, m, tol
        self.is_slow = False
        """Whether a search has cost more than the direct solver, which then takes over."""
        self._guess = fixed_directions(_with_spares(m), matrix.scale)
        self.runner_up = matrix.scale[:, :1], matrix.scale[:, None, :]
        """After ``leading``, the next eigenvalue (b, 1) and its vector (b, 1, p), roughly."""

    def for_problem(self, index: int) -> "Subspace":
        return self._with(lambda x: x[int(index) : int(index) + 1, ...], self._tol, of_core=True)

    def repeated(self, count: int, tol: float) -> "Subspace":
        """Copies of a single problem, which share its core."""
        xp = namespace(self._guess)
        return self._with(lambda x: xp.concat([x] * count, axis=0), tol, of_core=False)

    def _with(self, change: Callable[[Array], Array], tol: float, *, of_core: bool) -> "Subspace":
        core, is_root, *rest = self.matrix
        matrix = Implicit(change(core) if of_core else core, is_root, *map(change, rest))
        changed = Subspace(matrix, self._m, tol)
        changed._guess = change(self._guess)
        return changed

    def leading(self, A: Implicit, noise: Array | float, progress: float = _PROGRESS) -> Leading:
        """Of ``A``, once they are settled or their residuals have fallen by ``progress``.

        ``noise`` (b, p) holds the uniquenesses in the units of ``A``, which set the accuracy.
        """
        if _is_product_of_few_rows(A, self._m):
            return self._kept(*_leading_of_rows(A, self._m + 1))
        for wanted in () if self.is_slow else (progress, 0):
            if (found := self._search(A, noise, wanted)) is None:
                break
            if not _is_overtaken(found, A):
                return found
            self._guess = fixed_directions(_with_spares(self._m), A.scale)
        self.is_slow = True
        return self._kept(*symmetric_eigh(A.to_solve(), self._m + 1))

    def _kept(self, values: Array, vectors: Array) -> Leading:
        """Of m + 1 exact eigenpairs, the first is the runner-up."""
        xp, self.runner_up = namespace(values), (values[:, :1], vectors[:, :, :1].mT)
        return Leading(values[:, 1:], vectors[:, :, 1:], xp.ones_like(values[:, 0], dtype=xp.bool))

    def _search(self, A: Implicit, noise: Array | float, progress: float) -> Leading | None:
        """Vectors are rows here, as short last axes are slow."""
        xp, (k, p), m = namespace(A.scale), self._guess.shape[1:], self._m
        scale = A.scale[:, None, :]
        # A residual r moves a variable's gradient by about r × scale / √eigenvalue.
        allowed = (self._tol / 10 * noise / A.scale)[:, None, :] ** 2
        # Loadings change less than eigenvectors do when the variables are rescaled.
        basis = _orthonormal(self._guess * scale)
        images, enough = A.times(basis), None
        for _ in range(min(10 + p * p // (800 * k), 1000)):
            values, turn = xp.linalg.eigh(basis @ images.mT)
            values, turn = values[:, -k:], _with_last_move(turn, k).mT
            basis, images = turn @ basis, turn @ images
            vectors = basis[:, -k:, :]
            residuals = images[:, -k:, :] - vectors * values[:, :, None]
            residuals -= residuals @ basis.mT @ basis

            sizes, squares = xp.abs(values), residuals[:, -m:, :] ** 2
            lengths = xp.sqrt(xp.sum(squares, axis=2))
            rounding = 16 * epsilon(values) * xp.max(sizes, axis=1, keepdims=True)
            settled = xp.all(squares <= allowed * sizes[:, -m:, None], axis=2) | (
                lengths <= rounding
            )
            enough = progress * lengths if enough is None else enough
            if bool(xp.all(settled | (lengths <= enough))):
                self._guess = vectors / scale
                self.runner_up = values[:, -m - 1 : -m], vectors[:, -m - 1 : -m, :]
                return Leading(values[:, -m:], vectors[:, -m:, :].mT, xp.all(settled, axis=1))

            new = _new_directions(residuals, basis)
            basis = xp.concat([new, basis], axis=1)
            images = xp.concat([A.times(new), images], axis=1)
        return None


def _is_product_of_few_rows(A: Implicit, m: int) -> bool:
    has_few = A.is_root and m < A.core.shape[1] <= _MOST_ROWS_A_VECTOR * (m + 3)
    return has_few and not bool(namespace(A.shift).any(A.shift != 0))


def _leading_of_rows(A: Implicit, count: int) -> tuple[Array, Array]:
    """For A = ZᵀZ, from the small matrix ZZᵀ, however close together the eigenvalues are."""
    xp, Z = namespace(A.scale), A.core * A.scale[:, None, :]
    values, left = xp.linalg.eigh(Z @ Z.mT)
    vectors = left[:, :, -count:].mT @ Z
    lengths = xp.sqrt(xp.sum(vectors * vectors, axis=2, keepdims=True))
    return values[:, -count:], (vectors / xp.where(lengths > 0, lengths, 1.0)).mT


def _is_overtaken(found: Leading, A: Implicit) -> bool:
    """Whether settled pairs have missed a larger eigenvalue, as no residual would show."""
    xp, V = namespace(found.values), found.vectors.mT
    # The rest of the trace bounds the other eigenvalues, as only the shift can be negative.
    trace = xp.sum(A.diagonal - xp.clip(A.shift, max=0.0), axis=1)
    least, rest = found.values[:, 0], trace - xp.sum(found.values, axis=1)
    in_doubt = found.settled & (rest > least)
    if not bool(xp.any(in_doubt)):
        return False

    # A few steps of Lanczos's recurrence give a close lower bound on the largest of them.
    x, previous = fixed_directions(1, V, seed=1), 0
    diagonal: list[Array] = []
    beside: list[Array] = []
    rounding = epsilon(V) ** 0.5 * xp.max(xp.abs(found.values), axis=1)[:, None, None]
    for _ in range(_PROBING_STEPS):
        x = x - x @ V.mT @ V
        length = xp.sqrt(x @ x.mT)
        x = x / xp.where(length > (rounding if diagonal else 0.0), length, xp.inf)
        image = A.times(x)
        diagonal.append(image @ x.mT)
        beside.append(length)
        x, previous = image - diagonal[-1] * x - length * previous, x
    on, below = (to_host(xp.concat(parts, axis=2)) for parts in (diagonal, beside))
    lower = on * np.eye(_PROBING_STEPS) + below.mT * np.eye(_PROBING_STEPS, k=-1)
    limit = xp.where(in_doubt, xp.clip(least, min=0.0) + 2 * rounding[:, 0, 0], xp.inf)
    return bool((np.linalg.eigvalsh(lower)[:, -1] > to_host(limit)).any())


def _orthonormal(rows: Array) -> Array:
    return namespace(rows).linalg.qr(rows.mT)[0].mT


def _new_directions(residuals: Array, basis: Array) -> Array:
    """Orthonormal rows across ``basis`` that span the residuals, even where those vanish."""
    xp, new = namespace(basis), _orthonormal(residuals)
    overlap = new @ basis.mT
    if bool(xp.all(xp.sum(overlap**2, axis=2) < epsilon(basis))):
        return new - overlap @ basis
    return _orthonormal(xp.concat([basis, residuals], axis=1))[:, basis.shape[1] :, :]


def _with_spares(m: int) -> int:
    """Spare vectors widen the gap that sets the speed, and catch an eigenvalue that overtakes."""
    return m + max(3, m // 2)


def _with_last_move(turn: Array, k: int) -> Array:
    """The last k columns of ``turn``, after k more that complete the span of the old vectors."""
    if turn.shape[2] <= 2 * k:
        return turn
    xp, others = namespace(turn), turn[:, :, :-k]
    move = others @ xp.linalg.qr(others[:, -k:, :].mT)[0]
    return xp.concat([move, turn[:, :, -k:]], axis=2)
