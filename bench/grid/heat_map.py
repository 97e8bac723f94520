"""The grid as a picture: a line for each job and k, and a box for each shape."""

import math
from pathlib import Path

import numpy as np

from bench.grid.cells import COLUMNS, DTYPES, ROWS
from bench.grid.jobs import JOBS

PLOT = Path(__file__).parents[2] / "docs" / "images" / "grid.png"
_ROWS = (1, *ROWS)
_BOUNDS = (0, 0.1, 0.3, 0.7, 1, 1.5, 3, 10, 1e9)
# Orange against blue survives colour blindness, and marks tell the losses apart in grey.
_COLOURS = ("#8c3b04", "#d9700f", "#fdae5c", "#fee0b6", "#d6e6f4", "#9cc7e4", "#4f97c9", "#1b5fa0")
_MARKS = {".": "slower than the target", "x": "refused, or far too slow", "$!$": "worse answer"}
_GROUP_WIDTH = len(COLUMNS) + 0.4
_HALF_BOX = 0.45


def draw(results, path=PLOT):
    from matplotlib import colors, rc_context
    from matplotlib.figure import Figure

    results = [result for result in results if result.rival and result.cell.job in JOBS]
    names = list(JOBS)
    lines = sorted(
        {(result.cell.job, result.cell.k) for result in results},
        key=lambda line: (names.index(line[0]), line[1] or 0),
    )
    worst = {}
    for result in sorted(results, key=lambda result: (not result.is_loss, result.ratio)):
        cell = result.cell
        worst.setdefault((_position(cell), lines.index((cell.job, cell.k))), result)
    palette, norm = colors.ListedColormap(_COLOURS), colors.BoundaryNorm(_BOUNDS, len(_COLOURS))
    with rc_context({"font.size": 8}):
        figure = Figure(figsize=(7.5, 2 + 0.15 * len(lines)), layout="constrained")
        ax, key = figure.subplots(2, height_ratios=[len(lines), 0.8])
        x, y = np.reshape(list(worst), (-1, 2)).T
        shades = palette(norm([result.ratio for result in worst.values()]))
        ax.bar(x, 0.86, _HALF_BOX, y - 0.43, color=shades)
        _mark_losses(ax, worst)
        _label(ax, lines)
        _draw_key(key)
        n_met = sum(bool(result.is_right) and not result.is_loss for result in results)
        figure.suptitle(
            f"{n_met:,} of {len(results):,} cells meet the target. In a box, float32 is on the "
            "left and float64 on the right.\nBlanks were not timed. Other shapes count in the "
            "nearest box, which shows its worst.",
            fontsize=8,
        )
        figure.savefig(path, dpi=150)


def _nearest(values, value):
    return min(range(len(values)), key=lambda i: abs(math.log(values[i] / value)))


def _position(cell):
    box = _nearest(_ROWS, cell.n) * _GROUP_WIDTH + _nearest(COLUMNS, cell.p)
    return box + (DTYPES.index(cell.dtype) - 0.5) * _HALF_BOX


def _mark_losses(ax, worst):
    from matplotlib.lines import Line2D

    slower, unfinished, wrong = _MARKS
    for (x, y), result in worst.items():
        if result.is_loss:
            mark = unfinished if result.ours.failure else wrong if not result.ratio else slower
            ink = "white" if result.ratio < _BOUNDS[1] else "black"
            ax.plot(
                x, y, marker=mark, color=ink, markersize=2.5 if mark == slower else 4.5, mew=0.8
            )
    handles = [
        Line2D([], [], marker=mark, color="black", linestyle="", label=meaning, mew=0.8)
        for mark, meaning in _MARKS.items()
    ]
    ax.figure.legend(handles=handles, loc="outside lower right", ncols=3, frameon=False)


def _label(ax, lines):
    starts = np.arange(len(_ROWS)) * _GROUP_WIDTH
    boxes = (starts[:, None] + np.arange(len(COLUMNS))).ravel()
    columns = [f"{p // 1000}k" if p >= 1000 else str(p) for p in COLUMNS] * len(_ROWS)
    ax.set_xticks(boxes, columns, fontsize=7)
    ax.set_yticks(range(len(lines)), [f"{job}, k={k}" if k else job for job, k in lines])
    ax.set(xlim=(-0.7, boxes[-1] + 0.7), ylim=(len(lines) - 0.4, -0.6), xlabel="Columns")
    ax.tick_params(length=0, labeltop=True)
    top = ax.secondary_xaxis("top")
    rows = [f"{n:,} row{'s' * (n > 1)}" for n in _ROWS]
    top.set_xticks(starts + (len(COLUMNS) - 1) / 2, rows)
    top.tick_params(length=0, pad=15)
    for start in starts[1:]:
        ax.axvline(start - 0.7, color="0.6", linewidth=0.5)
    for y in range(len(lines)):
        ax.axhline(y, color="0.92", linewidth=0.5, zorder=0)


def _draw_key(key):
    key.bar(np.arange(len(_COLOURS)), 1, 1, color=_COLOURS, align="edge")
    key.set_xticks(range(1, len(_COLOURS)), [f"{bound:g}×" for bound in _BOUNDS[1:-1]])
    key.set(xlim=(0, len(_COLOURS)), ylim=(0, 1), yticks=[])
    key.set_xlabel("The time allowed (the fastest peer's, plus 0.5 ms) over mvarray's")
