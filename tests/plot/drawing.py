"""Axes to draw on, and what can be read from them."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


def new_axes(**options):
    return Figure(**options).add_subplot()


def texts(artists):
    return [artist.get_text() for artist in artists]


def key(ax):
    return texts(ax.get_legend().get_texts())


def assert_legible(ax, artists):
    """Once drawn, the texts lie within the figure and clear of each other."""
    FigureCanvasAgg(ax.figure).draw()
    boxes = [artist.get_window_extent() for artist in artists]
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
