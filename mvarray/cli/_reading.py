"""Read the file, with the flags as the reader's options."""

import argparse
import sys

from mvarray._reporting import warn
from mvarray.cli._messages import verbatim
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._listing import natural_key
from mvarray.data._formats._options import ReadOptions, Spelling
from mvarray.data._formats._reading import read_dataset

FLAGS = Spelling(
    columns="--columns",
    identifiers="--id",
    cp1252="--encoding cp1252",
    decimal_point="--decimal .",
    decimal_comma="--decimal ,",
    header="--header",
    no_header="--no-header",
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
        spelling=FLAGS,
    )
    with verbatim():
        if options.files == sorted(options.files) != sorted(options.files, key=natural_key):
            warn(
                "the files are read in the order given, which has 10 before 2. For their natural "
                "order, name the folder or put the glob in quotation marks."
            )
        return read_dataset(options.files, read_options, progress=sys.stderr.isatty())
