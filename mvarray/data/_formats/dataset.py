"""What a reader is asked for, and what it gives."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Request:
    columns: tuple[str, ...] = ()
    """The variables, or the one array, to use. By default the reader chooses."""
    identifiers: tuple[str, ...] = ()
    """Columns that are no variables, even if they hold numbers."""
    expected: tuple[str, ...] = ()
    """A model's variables, which are looked for if the file's columns have names."""
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    progress: bool = False


@dataclass(frozen=True)
class Dataset:
    values: np.ndarray
    """(n, p)"""
    columns: tuple[str, ...] = ()
    """What was used: p columns, one array or list column, or nothing for a bare array."""
    named: bool = False
    """Whether ``columns`` are the file's own names for the p variables."""
    identifiers: dict[str, Any] = field(default_factory=dict)
    """The other columns, each a NumPy or an Arrow array (n,)."""

    @property
    def variable_names(self) -> tuple[str, ...] | None:
        return self.columns if len(self.columns) == self.values.shape[1] else None
