"""Squared Euclidean distances whose spoilt pairs are mended without a host read."""

import torch

from mvarray_backends.gpu.distances import example_rows, measure, suits
from mvarray_backends.gpu.first_use import Draw, Example, checked
from mvarray_backends.portable import euclidean as portable

_MOST_DIRECT_COLUMNS = 32  # up to here, differences cost less than a second pass over the result


def _variant(X: torch.Tensor, Y: torch.Tensor) -> str | None:
    kind = "squares" if X.shape[2] <= _MOST_DIRECT_COLUMNS else "mend"
    return kind if suits(X, Y) else None


def _example(kind: str, draw: Draw) -> Example:
    return example_rows(draw, 5 if kind == "squares" else _MOST_DIRECT_COLUMNS + 1), {}


@checked(portable.squared_distances, _variant, _example)
def squared_distances(X: torch.Tensor, Y: torch.Tensor) -> torch.Tensor:
    if X.shape[2] <= _MOST_DIRECT_COLUMNS:
        return measure(X, Y, X.new_empty((len(X), X.shape[1], Y.shape[1])), "squares")
    origin = portable.central_row(Y)
    left, right = X - origin, Y - origin
    norms = (left * left).sum(dim=2).contiguous(), (right * right).sum(dim=2).contiguous()
    products = (left @ right.mT).contiguous()
    return measure(X, Y, products, "mend", portable.CANCELLATION_SHARE, norms)
