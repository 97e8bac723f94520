"""What a reader is asked for, and how its messages name those options."""

from collections.abc import Callable
from typing import NamedTuple


class Spelling(NamedTuple):
    """What the user would type. Messages are built from these, and never rewritten afterwards."""

    columns: str
    identifiers: str
    cp1252: str
    decimal_point: str
    decimal_comma: str
    header: str
    no_header: str
    use_model: str
    """The remedy for a model that was given as data."""


PYTHON = Spelling(
    columns="column=",
    identifiers="identifiers=",
    cp1252='encoding="cp1252"',
    decimal_point='decimal="."',
    decimal_comma='decimal=","',
    header="header=True",
    no_header="header=False",
    use_model="Open it with mvarray.load.",
)


class ReadOptions(NamedTuple):
    columns: tuple[str, ...] = ()
    """The variables, or the one array, to use. By default the reader chooses."""
    identifiers: tuple[str, ...] = ()
    """Columns that are no variables, even if they hold numbers."""
    model_columns: tuple[str, ...] = ()
    """A model's variables, which are looked for if the file's columns have names."""
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    every_column: bool = False
    """Whether a table with no vectors has only variables, as a data frame does."""
    report: Callable[[float], None] = lambda share: None
    """Is told what share of the file has been read."""
    spelling: Spelling = PYTHON
