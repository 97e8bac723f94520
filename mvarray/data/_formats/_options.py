"""What a reader is asked for, and how its messages name those options."""

from collections.abc import Callable
from typing import NamedTuple

from mvarray._reporting import warn
from mvarray.data._formats._na_values import NaValues


class Spelling(NamedTuple):
    """What the user would type. Messages are built from these, and never rewritten afterwards."""

    columns: str
    identifiers: str
    cp1252: str
    decimal_point: str
    decimal_comma: str
    header: str
    no_header: str
    na_values: str
    these_na_values: str
    """With a place for a list of numbers."""
    sheet: str
    use_model: str
    """The remedy for a model that was given as data."""
    where: str = ""
    """Ends a message that names an option, if the caller's own call takes none."""

    def pointing(self, message: str) -> str:
        options = (option.partition("{")[0] for option in self if "=" in option)
        return message + self.where if any(option in message for option in options) else message


PYTHON = Spelling(
    columns="column=",
    identifiers="identifiers=",
    cp1252='encoding="cp1252"',
    decimal_point='decimal="."',
    decimal_comma='decimal=","',
    header="header=True",
    no_header="header=False",
    na_values="na_values=",
    these_na_values="na_values=[{}]",
    sheet="sheet=",
    use_model="Open it with mvarray.load.",
)


class ReadOptions(NamedTuple):
    columns: tuple[str, ...] = ()
    """The variables, or the one array, to use. By default the reader chooses."""
    identifiers: tuple[str, ...] = ()
    """Columns that are no variables, even if they hold numbers."""
    model_columns: tuple[str, ...] = ()
    """A model's variables, which are looked for if the file's columns have names."""
    earlier_columns: tuple[str, ...] = ()
    """The first shard's variables, which settle the doubtful columns of the others."""
    is_shard: bool = False
    na_values: NaValues = NaValues()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    every_column: bool = False
    """Whether a table with no vectors has only variables, as a data frame does."""
    report: Callable[[float], None] = lambda share: None
    """Is told what share of the file has been read."""
    spelling: Spelling = PYTHON

    def warn(self, message: str) -> None:
        warn(self.spelling.pointing(message))
