"""Read the file, with the flags as the reader's options."""

import argparse
import re
import sys
from collections import Counter
from collections.abc import Sequence

from mvarray._reporting import warn
from mvarray._text import listed
from mvarray.cli._messages import verbatim
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._doubts import is_suspect
from mvarray.data._formats._listing import natural_key
from mvarray.data._formats._na_values import NaValues
from mvarray.data._formats._options import ReadOptions, Spelling
from mvarray.data._formats._reading import read_dataset

_FIRST_SHOWN, _ODD_SHOWN = 20, 10

FLAGS = Spelling(
    columns="--columns",
    identifiers="--id",
    cp1252="--encoding cp1252",
    decimal_point="--decimal .",
    decimal_comma="--decimal ,",
    header="--header",
    no_header="--no-header",
    na_values="--na-values",
    these_na_values="--na-values={}",
    sheet="--sheet",
    use_model="Run: mvarray predict MODEL FILE",
)


def read_file(options: argparse.Namespace, model_columns: tuple[str, ...] = ()) -> Dataset:
    read_options = ReadOptions(
        columns=tuple(options.columns),
        identifiers=tuple(options.id),
        model_columns=model_columns,
        encoding=options.encoding,
        decimal=options.decimal,
        header=options.header,
        na_values=NaValues.of(options.na_values),
        sheet=options.sheet,
        spelling=FLAGS,
    )
    with verbatim():
        if options.files == sorted(options.files) != sorted(options.files, key=natural_key):
            warn(
                "the files are read in the order given, which has 10 before 2. For their natural "
                "order, name the folder or put the glob in quotation marks."
            )
        return read_dataset(options.files, read_options, progress=sys.stderr.isatty())


def listed_columns(names: Sequence[str]) -> str:
    """The first names, and of the others those that belong to no numbered series."""
    stems = {name: re.sub(r"\d+", "0", name) for name in names}
    sizes = Counter(stems.values())
    odd = [name for name in names[_FIRST_SHOWN:] if sizes[stems[name]] == 1]
    shown = set(sorted(odd, key=is_suspect)[-_ODD_SHOWN:])
    among = f", among them {listed([name for name in odd if name in shown])}" if odd else ""
    return listed(names, _FIRST_SHOWN) + among
