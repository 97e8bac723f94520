"""Read files into one ``Dataset``: map what can be mapped, and decode the rest once."""

import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mvarray._reporting import progress_bar
from mvarray._text import counted, listed, quoted
from mvarray._types import Path
from mvarray.data._formats._contents import Batch, Contents, Identifiers, NoRowsError, rows_at_once
from mvarray.data._formats._dataset import Dataset, File
from mvarray.data._formats._doubts import warn_of_codes, warn_of_identifiers
from mvarray.data._formats._listing import list_files
from mvarray.data._formats._na_values import NaValues
from mvarray.data._formats._named_arrays import in_pieces
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._registry import read_file
from mvarray.data._formats._spool import Spool
from mvarray_backends.arrays import compute_dtype

_MOST_OPEN_MAPS = 64  # each holds a file descriptor, of which a process may have only 256


class _Part(NamedTuple):
    """What is kept of one file."""

    path: str
    n_rows: int
    empty: np.ndarray
    """(0, p), of the stored type."""
    columns: tuple[str, ...]
    named: bool
    identifiers: Identifiers
    place: int | Callable[[], Sequence[np.ndarray]]
    """An offset in the spool, or what gives the maps."""
    first_gap: str | None


def read_dataset(
    source: Path | Iterable[Path], options: ReadOptions, *, progress: bool = False
) -> Dataset:
    """The data of files, folders and globs, or a ``ValueError`` that begins with a file's name."""
    given = [source] if isinstance(source, str | os.PathLike) else source
    names = [os.fspath(path) for path in given]
    paths = list_files(names)
    title = names[0] if len(names) == 1 else f"{names[0]} and {counted(len(names) - 1, 'other')}"
    ends = [0.0, *itertools.accumulate(os.path.getsize(path) / 1e6 for path in paths)]
    with progress_bar(progress, "reading rows (MB)", math.ceil(ends[-1])) as advance:
        shown = 0

        def report(index: int, share: float) -> None:
            nonlocal shown
            done = math.ceil(ends[index] + min(share, 1) * (ends[index + 1] - ends[index]))
            advance(done - shown)
            shown = done

        def read(index: int, path: str, options: ReadOptions) -> Contents:
            report(index, 0)
            return read_file(path, options._replace(report=partial(report, index)))

        readers = [(path, partial(read, index, path)) for index, path in enumerate(paths)]
        dataset = assemble(title, readers, options)
        report(len(paths) - 1, 1)
    return dataset


def assemble(
    title: str,
    readers: Sequence[tuple[str, Callable[[ReadOptions], Contents]]],
    options: ReadOptions,
) -> Dataset:
    """One dataset of what each reader gives. Errors begin with the name beside it."""
    parts: list[_Part] = []
    options = options._replace(is_shard=len(readers) > 1)
    with closing(Spool()) as spool:
        for path, read in readers:
            again = partial(_read_again, path, options) if len(readers) > 1 else None
            try:
                with naming(path):
                    contents = _without_codes(read(options), options.na_values)
                    part = _keep(path, contents, spool, again, len(parts) < _MOST_OPEN_MAPS)
            except NoRowsError:
                if len(readers) == 1:
                    raise
                continue
            parts.append(part)
            _check_agreement(part, parts[0], options)
            options = options._replace(earlier_columns=parts[0].columns if parts[0].named else ())
        if not parts:
            raise NoRowsError(f"{title}: the files have no rows of data.")
        decoded = spool.finish()

    def view(part: _Part, offset: int, n_rows: int) -> np.ndarray:
        size = n_rows * part.empty.shape[1] * part.empty.itemsize
        return decoded[offset : offset + size].view(part.empty.dtype).reshape(n_rows, -1)

    first, files = parts[0], []
    for part in parts:
        place = part.place
        pieces = (
            partial(tuple, [view(part, place, part.n_rows)]) if isinstance(place, int) else place
        )
        files.append(File(part.path, part.n_rows, part.empty.dtype, pieces, part.first_gap))
    joined, first_pieces = None, files[0].pieces()
    if all(isinstance(p.place, int) and p.empty.dtype == first.empty.dtype for p in parts):
        joined = view(first, 0, sum(part.n_rows for part in parts))
    elif len(parts) == len(first_pieces) == 1:
        joined = first_pieces[0]
    if len(first.columns) == (width := first.empty.shape[1]) and not options.every_column:
        seen = first_pieces[0] if joined is None else joined
        if not (options.columns or (options.model_columns and first.named)):
            warn_of_identifiers(seen, first.columns, options)
        warn_of_codes(seen, first.columns, options)
    identifiers = _chained([part.identifiers for part in parts])
    return Dataset(title, files, width, joined, first.columns, first.named, identifiers)


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Begin the errors of a block with the file's name."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith((f"{path} is ", f"{path} holds ", f"{path}: ")):
            raise
        kind = NoRowsError if isinstance(error, NoRowsError) else ValueError
        raise kind(f"{path}: {error}") from error


def _keep(
    path: str, contents: Contents, spool: Spool, again: Callable[[], Contents] | None, hold: bool
) -> _Part:
    """``again`` reads one file of several anew, so that not all need be held."""
    maps, offsets, n_rows, empty = [], list[int](), 0, np.empty((0, 0))
    for piece in contents.pieces:
        if contents.mapped:
            maps.append(piece)
        else:
            if offsets and piece.dtype != empty.dtype:  # integers become floats at their first gap
                piece = piece.astype(np.result_type(piece, empty), copy=False)
                if piece.dtype != empty.dtype:
                    offsets = [spool.widen(offsets[0], piece.dtype)]
            offsets.append(spool.append(piece))
        dtype = np.result_type(piece, empty) if n_rows else piece.dtype
        n_rows, empty = n_rows + len(piece), np.empty((0, piece.shape[1]), dtype)
    if not n_rows:
        raise NoRowsError("the file has no rows of data.")
    place: int | Callable[[], list[np.ndarray]] = offsets[0] if offsets else maps.copy
    if maps and again and not hold:
        place = partial(_maps_again, path, again, [piece.shape for piece in maps])
    identifiers = _identifiers(contents)
    if again and isinstance(contents.identifiers, dict):
        types = [{name: column[:0].copy() for name, column in contents.identifiers.items()}]
        identifiers = Identifiers(
            types.copy, lambda names: _identifiers(again()).batches(names), identifiers.names
        )
    columns, named = contents.columns, contents.named
    return _Part(path, n_rows, empty, columns, named, identifiers, place, contents.first_gap())


def _without_codes(contents: Contents, na: NaValues) -> Contents:
    if not na.codes:
        return contents
    pieces = (
        na.blanked(part)
        for piece in contents.pieces
        for part in in_pieces(piece, rows_at_once(8 * piece.shape[1]))
    )
    return replace(contents, pieces=pieces, mapped=False)


def _identifiers(contents: Contents) -> Identifiers:
    found = contents.identifiers
    return Identifiers.held(found) if isinstance(found, dict) else found


def _read_again(path: str, options: ReadOptions) -> Contents:
    with naming(path), warnings.catch_warnings(action="ignore", category=UserWarning):
        return read_file(path, options)


def _maps_again(
    path: str, again: Callable[[], Contents], shapes: list[tuple[int, ...]]
) -> list[np.ndarray]:
    maps = list(again().pieces)
    if [piece.shape for piece in maps] != shapes:
        raise ValueError(f"{path} has changed since it was opened. Open the files again.")
    return maps


def _check_agreement(part: _Part, first: _Part, options: ReadOptions) -> None:
    def names(of: _Part) -> tuple[str, ...]:
        return of.columns if of.named else ()

    if unused := [name for name in names(part) if name in first.identifiers.names]:
        raise ValueError(
            f"{part.path}: column {quoted(unused[0])} is a variable here, but was left out of "
            f"{first.path}. List the variables with {options.spelling.columns}."
        )
    if (width := part.empty.shape[1]) != first.empty.shape[1]:
        problem = f"row 0 has {counted(width, 'number')}, but the rows of {first.path} have "
        problem += str(first.empty.shape[1])
    elif names(part) != names(first):
        own, expected = (listed(names(p)) or "unnamed" for p in (part, first))
        problem = f"its columns are {own}, but those of {first.path} are {expected}"
    elif compute_dtype(_native(part.empty)) != compute_dtype(_native(first.empty)):
        problem = f"its type is {part.empty.dtype}, but that of {first.path} is {first.empty.dtype}"
    else:
        return
    raise ValueError(f"{part.path}: {problem}. Make all shards agree.")


def _native(empty: np.ndarray) -> np.ndarray:
    return empty.astype(empty.dtype.newbyteorder("="))


def _chained(parts: list[Identifiers]) -> Identifiers:
    """The identifiers that every file has."""

    def batches(names: Sequence[str]) -> Iterator[Batch]:
        for part in parts:
            yield from part.batches(names)

    shared = tuple(name for name in parts[0] if all(name in part.names for part in parts))
    return Identifiers(lambda: [types for part in parts for types in part.types()], batches, shared)
