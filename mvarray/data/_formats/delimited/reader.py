"""Read CSV and TSV files."""

import itertools
import os

from mvarray.data._formats._contents import Contents, NoRowsError
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats.delimited.decoding import Text
from mvarray.data._formats.delimited.header import find_header
from mvarray.data._formats.delimited.records import find_separator, first_records, records
from mvarray.data._formats.delimited.table import read_table

MOST_BYTES = 500_000_000


def read(path: str, options: ReadOptions) -> Contents:
    if (size := os.path.getsize(path)) > MOST_BYTES:
        raise ValueError(
            f"a text file may have {MOST_BYTES // 10**6} MB, and this has {size / 10**6:,.0f} MB. "
            "Save it as Parquet or .npy."
        )
    with open(path, "rb") as file:
        text = Text(file.read(), options)
    if text.lines().read(200).lstrip().startswith(('{"', "[{", "[[", "{\n", "[\n", "<?", "<!")):
        raise ValueError("this is JSON, XML or HTML. Save the table as CSV, JSON lines or Parquet.")
    separator = find_separator(text)
    if not (sample := first_records(records(text, separator))):
        raise NoRowsError("the file is empty.")
    last_line = next(itertools.islice(text.lines(), sample[-1].line - 1, None))
    header = find_header(sample, options, last_line.strip())
    return read_table(records(text, separator), header, options, text.n_lines, separator=separator)
