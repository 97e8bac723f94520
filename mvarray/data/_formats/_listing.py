"""The files that a folder or a glob stands for."""

import errno
import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import PurePath

from mvarray._reporting import warn
from mvarray._text import listed
from mvarray.data._formats._registry import FORMAT_OF_SUFFIX

_NOT_DATA = re.compile(r"(?i)[._].*|(readme|licen[cs]e)(\.(md|txt|rst))?|.*\.(crc|md5|sha\d*|md)")


def list_files(names: Iterable[str]) -> list[str]:
    """Each name's files in natural order. The names themselves keep the order given."""
    paths = [path for name in names for path in _files_of(name)]
    if not paths:
        raise ValueError("The list of files is empty. Name at least one.")
    return paths


def natural_key(path: str) -> list[list[str | int]]:
    """Runs of digits count as numbers, so that part-2 comes before part-10."""
    return [
        [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", part))]
        for part in PurePath(path).parts
    ]


def _files_of(name: str) -> list[str]:
    if os.path.isdir(name):
        found, kind = list(_walk(name)), "folder"
    elif os.path.lexists(name) or glob.escape(name) == name:
        return [name]
    else:
        found, kind = list(_matches(name)), "glob"
        if not found:
            raise FileNotFoundError(errno.ENOENT, "No such file, and none matches it", name)
    if not found:
        raise ValueError(f"{name} is a folder with no data files in it.")
    return _of_one_format(sorted(sorted(set(found)), key=natural_key), name, kind)


def _matches(pattern: str) -> Iterator[str]:
    spelled = [part for part in PurePath(pattern).parts if _NOT_DATA.fullmatch(part)]
    for path in glob.glob(pattern, recursive=True):
        # What a wildcard alone has found, such as _SUCCESS or _temporary/, was not asked for.
        if sum(bool(_NOT_DATA.fullmatch(part)) for part in PurePath(path).parts) <= len(spelled):
            yield from _walk(path) if os.path.isdir(path) else [path]


def _walk(folder: str) -> Iterator[str]:
    for name in os.listdir(folder):
        if not _NOT_DATA.fullmatch(name):
            path = os.path.join(folder, name)
            yield from _walk(path) if os.path.isdir(path) else [path]


def _of_one_format(paths: list[str], name: str, kind: str) -> list[str]:
    """Files with a format's suffix are the data. Others, such as info.json, count if alone."""
    known, others = defaultdict(list), defaultdict(list)
    for path in paths:
        suffix = PurePath(path).suffix.lower()
        if suffix in FORMAT_OF_SUFFIX:
            known[FORMAT_OF_SUFFIX[suffix].name].append(path)
        else:
            others["" if suffix[1:].isdecimal() else suffix].append(path)
    groups = list((known or others).values())
    if len(groups) > 1:
        raise ValueError(
            f"{name} is a {kind} with files of several kinds, such as {groups[0][0]} and "
            f"{groups[1][0]}. Choose one kind with a glob, as in *{PurePath(groups[0][0]).suffix}."
        )
    chosen = set(groups[0])
    shapes = {_without_numbers(path) for path in chosen}
    left = [p for p in paths if p not in chosen and _without_numbers(p) in shapes]
    if left := [os.path.basename(p) for p in left if not p.endswith((".json", ".txt"))]:
        warn(f"left out {listed(left, 3)} of {name}, named like the shards but of another kind.")
    return groups[0]


def _without_numbers(path: str) -> str:
    return re.sub(r"[0-9]+", "", os.path.basename(path).partition(".")[0])
