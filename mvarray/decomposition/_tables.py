"""Plain-text tables for ``summary()``."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mvarray._public import public_class
from mvarray._text import printable


@public_class
class Summary(str):
    """Text that shows as itself at a prompt and in a notebook, with no need for ``print``."""

    def __repr__(self) -> str:
        return str(self)


def summarize_each(
    batch_shape: tuple[int, ...], sections: Callable[[tuple[int, ...]], list[str]]
) -> Summary:
    parts = []
    for index in np.ndindex(batch_shape):
        parts += ([f"Problem {list(index)}"] if index else []) + sections(index)
    return Summary("\n\n".join(parts))


def variable_names(names: tuple[str, ...] | None, count: int) -> Sequence[str]:
    return list(map(printable, names)) if names else [f"x{j}" for j in range(count)]


def figures(values: Iterable[float], digits: int) -> list[str]:
    """Fixed-point text, or exponents where that would hide or bloat the whole list."""
    values = list(values)
    largest = max(map(abs, values), default=0)
    style = "f" if largest == 0 or 10.0 ** min(1 - digits, -1) <= largest < 1e7 else "e"
    return [f"{value:z.{digits}{style}}" for value in values]


def table(heads: Sequence[str], rows: Iterable[tuple[str, Sequence[str]]]) -> str:
    lines = [["", *heads], *([label, *cells] for label, cells in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for label, *cells in lines
    )


def loading_cells(loadings: np.ndarray, digits: int) -> np.ndarray:
    return np.array(figures(loadings.ravel(), digits), dtype=object).reshape(loadings.shape)


def share_rows(shares: np.ndarray, digits: int) -> list[tuple[str, list[str]]]:
    return [
        (label, [f"{value:.{digits}f}" for value in values])
        for label, values in (("Proportion of variance", shares), ("Cumulative", shares.cumsum()))
    ]
