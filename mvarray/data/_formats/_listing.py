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

_NOT_DATA = re.compile(
    r"(?i)([._]|~\$).*|(readme|licen[cs]e)(\.(md|txt|rst))?|.*\.(crc|md5|sha\d*|md)"
)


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
        found, kind = list(_walk(name, set())), "folder"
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
    root, seen = os.path.dirname(pattern), set[str]()
    while root != os.path.dirname(root) and not os.path.isdir(root):
        root = os.path.dirname(root)
    # A folder that exists, such as run[1], is no pattern.
    for path in sorted(glob.glob(glob.escape(root) + pattern[len(root) :], recursive=True)):
        # What a wildcard alone has found, such as _SUCCESS or _temporary/, was not asked for.
        if sum(bool(_NOT_DATA.fullmatch(part)) for part in PurePath(path).parts) <= len(spelled):
            yield from _walk(path, seen)


def _walk(path: str, seen: set[str]) -> Iterator[str]:
    """A folder counts once, though links such as latest/ lead to it again."""
    if not os.path.isdir(path):
        yield path
    elif (real := os.path.realpath(path)) not in seen:
        seen.add(real)
        names = sorted(name for name in os.listdir(path) if not _NOT_DATA.fullmatch(name))
        for inner in sorted((os.path.join(path, name) for name in names), key=os.path.islink):
            yield from _walk(inner, seen)


def _of_one_format(paths: list[str], name: str, kind: str) -> list[str]:
    """Files with a format's suffix are the data. Others, such as info.json, count if alone."""
    known, aside, others = (defaultdict[str, list[str]](list) for _ in range(3))
    for path in paths:
        suffix = PurePath(path).suffix.lower()
        if row := FORMAT_OF_SUFFIX.get(suffix):
            (aside if row.is_aside else known)[row.name].append(path)
        else:
            others["" if suffix[1:].isdecimal() else suffix].append(path)
    groups = list((known or aside or others).values())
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
