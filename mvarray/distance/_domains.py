"""The rows that jensenshannon and haversine distances are defined for."""

import numpy as np

from mvarray._reporting import name_problems
from mvarray_backends.arrays import Array, item_bytes, join, namespace, on_accelerator, to_host
from mvarray_backends.tiles import read_rows, tiles


def check_domain(
    metric_name: str,
    rows: Array,
    name: str,
    batch_shape: tuple[int, ...] = (),
    numbers: np.ndarray | None = None,
) -> None:
    """Refuse ``rows`` (b, n, p), which may have ``numbers`` (n,), but for those with NaN."""
    n_problems, n_rows, n_columns = rows.shape
    if metric_name == "haversine" and n_columns != 2:
        raise ValueError(
            f"Haversine distance only valid in 2 dimensions, but {name} has {n_columns} columns. "
            "Pass the latitude and then the longitude, in radians."
        )
    if metric_name != "jensenshannon":
        return
    xp = namespace(rows)

    def faulty(span: slice) -> Array:
        some = read_rows(rows, span)
        if not on_accelerator(rows) and xp.min(some) > 0:  # far quicker than a look at each row
            return xp.zeros_like(some[:, :, 0], dtype=xp.bool)
        return (xp.min(some, axis=2) < 0) | (xp.max(some, axis=2) == 0)

    row_spans = tiles(n_rows, n_problems * n_columns * item_bytes(rows), rows)
    if (found := to_host(join([faulty(span) for span in row_spans], axis=1))).any():
        problem, row = map(int, np.argwhere(found)[0])
        is_empty = not xp.any(read_rows(rows, slice(row, row + 1))[problem, ...] != 0)
        number = row if numbers is None else numbers[row]
        raise ValueError(
            f"jensenshannon compares distributions, but row {number} "
            f"of {name}{name_problems(np.arange(n_problems) == problem, batch_shape)} "
            + (
                "is all zeros. Leave it out, or add a small count to every entry."
                if is_empty
                else "has a negative value. Pass counts or probabilities."
            )
        )
