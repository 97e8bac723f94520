"""The commands and their flags."""

import argparse
import math
import re
import sys
from typing import Any, NoReturn

from mvarray import __version__

_FITS = {
    "kmeans": ("k-means clustering", "clusters", "2:10"),
    "gmm": ("a Gaussian mixture", "components", "1:9"),
    "hclust": ("hierarchical clustering", "clusters", "2:10"),
    "pca": ("principal components", "components", "2:10"),
    "factor": ("factor analysis of the correlations", "factors", "1:10"),
}
_LINKAGES = ("ward", "single", "complete", "average", "weighted", "centroid", "median")
_ROTATIONS = ("varimax", "quartimax", "equamax", "promax", "oblimin", "none")
_ANY_MISSING = ("raise", "drop", "pairwise", "ml")
MISSING_CHOICES = {
    "kmeans": ("raise", "drop", "pairwise"),
    "gmm": ("raise", "drop", "ml"),
    "hclust": ("raise", "drop", "pairwise"),
    "pca": _ANY_MISSING,
    "factor": _ANY_MISSING,
}
_MISSING_MEANINGS = {
    "raise": "raise an error",
    "drop": "drop the row",
    "pairwise": "use the observed values pairwise",
    "ml": "use them all by maximum likelihood",
}
# What a flag's value looks like, and what the flag means without one.
_VALUES = {
    "--na-values": (r"(?s)-[\d.].*", None),
    "--prior": ("default", "default"),
    "--noise": (r"auto|[-+]?[\d.]+([eE][-+]?\d+)?", "auto"),
}
_LEAST_DPI, _MOST_DPI = 10, 1200
_TABLE = ".csv, .tsv, .parquet or .json"
_FILE = (
    "files, folders or globs with one observation a row: Parquet, Arrow, CSV, .xlsx, .sav, "
    "JSON lines, .npy, .npz, safetensors, HDF5, .pt, .fvecs, .fbin, ..."
)


class UsageError(Exception):
    pass


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Join flags to their values where argparse would guess wrongly.

        It would take the value in ``--na-values -99,-98`` for a flag, and the file in
        ``--noise FILE`` for a value.
        """
        words, joined = list(sys.argv[1:] if args is None else args), list[str]()
        while words and words[0] != "--":
            word = words.pop(0)
            pattern, default = _VALUES.get(word, (None, None))
            if pattern and words and re.fullmatch(pattern, words[0]):
                word = f"{word}={words.pop(0)}"
            elif default:
                word = f"{word}={default}"
            joined.append(word)
        return super().parse_known_args(joined + words, namespace)


def make_parser() -> Parser:
    parser = Parser(
        prog="mvarray", description="Cluster or decompose the rows of a file.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"mvarray {__version__}")
    parser.set_defaults(representatives=None, per_cluster=None, centers=None, loadings=None)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> Parser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fits = {name: command(name, purpose) for name, (purpose, _, _) in _FITS.items()}
    for name, (_, noun, default) in _FITS.items():
        _add_fit_options(fits[name], noun, default)
    fits["kmeans"].add_argument(
        "--metric", choices=("euclidean", "cosine"), default="euclidean", help="default: euclidean"
    )
    speed = fits["kmeans"].add_mutually_exclusive_group()
    speed.add_argument(
        "--effort",
        choices=("low", "medium", "high"),
        default="medium",
        help="how hard a large, approximate fit works to lower the inertia (default: medium)",
    )
    speed.add_argument("--exact", action="store_true", help="run Lloyd's algorithm at any size")
    for flag, which in (("--size-min", "least"), ("--size-max", "most")):
        fits["kmeans"].add_argument(
            flag, type=_count, metavar="N", help=f"the {which} rows that a cluster may have"
        )
    fits["gmm"].add_argument(
        "--covariance",
        default="full",
        metavar="MODEL",
        help="full (the default), tied, diag, spherical, a code such as VEV, or auto to try all",
    )
    fits["gmm"].add_argument(
        "--prior",
        nargs="?",
        choices=("default",),
        help="keep components from collapsing, by the conjugate prior that mclust has",
    )
    fits["gmm"].add_argument(
        "--noise",
        nargs="?",
        type=_volume,
        default=False,
        metavar="VOLUME",
        help="add a uniform component for outliers, with label -1 (default: over the data's box)",
    )
    fits["hclust"].add_argument(
        "--linkage", "--method", choices=_LINKAGES, default="ward", help="default: ward"
    )
    fits["hclust"].add_argument(
        "--metric", default="euclidean", help="euclidean (the default), cosine, manhattan, ..."
    )
    for name in ("kmeans", "gmm", "hclust", "pca"):
        fits[name].add_argument(
            "--standardize", action="store_true", help="give every column a variance of one"
        )
    for name in ("kmeans", "gmm", "hclust"):
        fits[name].add_argument(
            "--centers",
            "--centres",
            metavar="FILE",
            help=f"write each cluster's size and centre, in the data's units: .npy, {_TABLE}",
        )
    for name in ("pca", "factor"):
        fits[name].add_argument("--loadings", metavar="FILE", help=f"write them: {_TABLE}")
    _add_factor_options(fits["factor"])
    predict = command("predict", "label or score rows with a saved model or pipeline")
    predict.add_argument("model", metavar="MODEL", help="a file from --save or mvarray.save")
    predict.set_defaults(save=None)
    for name, subparser in fits.items():
        _add_missing(subparser, MISSING_CHOICES[name], "raise")
    _add_missing(predict, _ANY_MISSING, None)
    for subparser in (fits["kmeans"], predict):
        _add_representatives(subparser)
    for subparser in (*fits.values(), predict):
        subparser.add_argument("--device", help="where to compute, as in cuda (default: cpu)")
        subparser.add_argument("--plot", metavar="FILE", help="write a picture: .png, .svg or .pdf")
        subparser.add_argument(
            "--dpi", type=_dpi, metavar="N", help="the picture's dots per inch (default: 130)"
        )
        _add_file_options(subparser)
    dedupe = command("dedupe", "find the rows that nearly repeat an earlier one")
    _add_dedupe_options(dedupe)
    _add_file_options(dedupe)
    doctor = command("doctor", "check every algorithm on every device against NumPy in float64")
    doctor.add_argument(
        "--speed",
        action="store_true",
        help="instead, time the main jobs beside plain PyTorch and the installed peers",
    )
    doctor.add_argument("--json", action="store_true", help="print the report as JSON")
    command("warmup", "compile the CPU kernels now, so that no later call waits for them")
    return parser


def _add_fit_options(parser: Parser, noun: str, default: str) -> None:
    parser.add_argument(
        "-k",
        type=_counts,
        default=default,
        metavar="N|LOW:HIGH",
        help=f"the number of {noun}, or a range to choose from (default: {default})",
    )
    parser.add_argument("--seed", type=_seed, default=0, metavar="N", help="default: 0")
    parser.add_argument("--save", metavar="MODEL", help="write the model, for mvarray predict")


def _add_missing(parser: Parser, choices: tuple[str, ...], default: str | None) -> None:
    meanings = ", or ".join(_MISSING_MEANINGS[choice] for choice in choices)
    parser.add_argument(
        "--missing",
        choices=choices,
        default=default,
        help=f"where a value is missing: {meanings} (default: {default or 'as in the fit'})",
    )


def _add_factor_options(parser: Parser) -> None:
    for flag, choices, purpose in (
        ("--method", ("ml", "minres", "iterated", "principal"), "how to extract the factors"),
        ("--rotation", _ROTATIONS, "promax and oblimin let the factors correlate"),
        ("--correlation", ("pearson", "spearman", "polychoric"), "the last is for ordinal items"),
        (
            "--parallel",
            ("components", "factors"),
            "what parallel analysis counts in a range of -k; the first can miss correlated factors",
        ),
    ):
        parser.add_argument(
            flag, choices=choices, default=choices[0], help=f"{purpose} (default: {choices[0]})"
        )
    parser.add_argument(
        "--sort", action="store_true", help="print and plot the variables factor by factor"
    )
    parser.add_argument(
        "--cutoff",
        type=_cutoff,
        default=0.0,
        metavar="SIZE",
        help="print and plot no figure for smaller loadings, as in 0.3",
    )


def _add_representatives(parser: Parser) -> None:
    parser.add_argument(
        "--representatives",
        metavar="FILE",
        help="write the rows nearest each k-means centre: .csv, .tsv or .parquet",
    )
    parser.add_argument(
        "--per-cluster", type=_count, metavar="N", help="how many representatives (default: 1)"
    )


def _add_dedupe_options(parser: Parser) -> None:
    parser.add_argument(
        "--threshold",
        type=float,
        required=True,
        metavar="DISTANCE",
        help="the greatest distance of a duplicate: 0.05 for a cosine similarity of 0.95",
    )
    parser.add_argument("--metric", default="cosine", help="cosine (the default), euclidean, ...")
    parser.add_argument(
        "-k",
        type=_count,
        metavar="N",
        help="search only the nearest of so many clusters: far faster, but it may miss a few. "
        "Try the square root of the number of rows (default: an exact search)",
    )
    parser.set_defaults(device=None, plot=None, dpi=None, save=None)


def _add_file_options(parser: Parser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help=_FILE)
    parser.add_argument(
        "--out", metavar="FILE", help="write each row's result: .csv, .tsv, .parquet or .npy"
    )
    parser.add_argument(
        "--no-text",
        action="store_true",
        help="leave columns of text out of --out, but for those named like id or by --id",
    )
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    reading = parser.add_argument_group("reading the file")
    for flag, purpose in (
        ("--columns", "the columns, ranges or array to use (default: all numbers but identifiers)"),
        ("--id", "columns that are no variables, though they hold numbers"),
    ):
        reading.add_argument(flag, action="append", default=[], metavar="A,B:F", help=purpose)
    reading.add_argument(
        "--na-values",
        type=_values,
        action="extend",
        default=[],
        metavar="A,B",
        help="numbers and words that mean no answer, besides empty cells, NA and the like",
    )
    reading.add_argument(
        "--sheet",
        metavar="NAME",
        help="of a workbook, by its name or its number from 1 (default: the first with numbers)",
    )
    reading.add_argument(
        "--encoding",
        type=_encoding,
        metavar="NAME",
        help="of text that is not Unicode: cp1252, ...",
    )
    reading.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="a point or a comma, where the numbers do not show which",
    )
    reading.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row holds names, where it could be either",
    )


def _counts(text: str) -> range:
    match = re.fullmatch(r"(\d{1,9})(?::(\d{1,9}))?", text.strip())
    counts = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not counts or counts[0] < 1:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a count such as 8 nor a rising range such as 2:12"
        )
    return counts


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0")
    return int(text)


def _dpi(text: str) -> int:
    if not text.isdecimal() or not _LEAST_DPI <= int(text) <= _MOST_DPI:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a whole number from {_LEAST_DPI} to {_MOST_DPI}"
        )
    return int(text)


def _cutoff(text: str) -> float:
    if not 0 <= _number(text) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1")
    return float(text)


def _volume(text: str) -> bool | float:
    if text != "auto" and not 0 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return text == "auto" or float(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _values(text: str) -> list[str]:
    """A comma parts the values, but may also stand in a phrase."""
    return text.split(",") + [text] * any(map(str.isalpha, text))


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"{name!r} is not an encoding such as cp1252") from None
    return name
