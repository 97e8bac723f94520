"""The product of eight vectors with ZᵀZ, in one pass over a sparse matrix."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel
from mvarray_backends.cpu.compiled.simd import element, filled, fma, lanes, load, store


@kernel
def add_square_products(
    edges: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    heights: np.ndarray,
    vectors: np.ndarray,
    products: np.ndarray,
) -> None:
    """Add weight (x @ ``vectors``) xᵀ to ``products``, both (p + 1, 8), for each row x.

    A row's last entry, in column p, is its height.
    """
    width, last = lanes(vectors), vectors.size - lanes(vectors)
    for row in range(len(weights)):
        start, stop, height = edges[row], edges[row + 1], filled(vectors, heights[row])
        scores = height * load(vectors, last)
        for i in range(start, stop):
            at = element(columns, i) * width
            scores = fma(filled(vectors, element(data, i)), load(vectors, at), scores)
        scores = scores * filled(vectors, weights[row])
        for i in range(start, stop):
            at = element(columns, i) * width
            store(products, at, fma(filled(vectors, element(data, i)), scores, load(products, at)))
        store(products, last, fma(height, scores, load(products, last)))
