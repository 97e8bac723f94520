"""A colour and a marker for each cluster, which do not depend on seeing red and green."""

import numpy as np

# All stay apart, and apart from the grey, under simulated deuteranopia, protanopia and tritanopia.
# The first five also differ in lightness, for print in black and white.
COLORS = (
    "#004ad4",
    "#ea8c00",
    "#5f174d",
    "#368a56",
    "#9fcff5",
    "#b54f02",
    "#342682",
    "#af76dd",
    "#edc279",
    "#333e20",
)
NO_CLUSTER_COLOR = "#a6a6a6"
MARK_COLOR, GUIDE_COLOR = "black", "0.45"
# Seven shapes and ten colours make seventy pairs before one comes again.
_MARKERS = "os^DvP<"


def colors_of(numbers: np.ndarray) -> np.ndarray:
    """RGBA colours (m, 4) of the clusters with these numbers (m,). −1 is grey."""
    from matplotlib.colors import to_rgba_array

    places = np.where(numbers < 0, -1, numbers % len(COLORS))
    return to_rgba_array([*COLORS, NO_CLUSTER_COLOR])[places]


def marker_of(number: int) -> str:
    return "." if number < 0 else _MARKERS[number % len(_MARKERS)]
