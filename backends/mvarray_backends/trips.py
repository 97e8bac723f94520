"""A round's trips between the host and the device, as few as its arrays allow."""

from collections.abc import Callable

import numpy as np

from mvarray_backends.arrays import Array, cast, index_dtype, on_accelerator, to_host_together
from mvarray_backends.transfer import sender

_ALIGNED_ENTRIES = 4  # so that each array starts at a multiple of 16 bytes, as kernels want


def joint_sender(like: Array) -> Callable[..., list[Array]]:
    """A function that puts host vectors where ``like`` is, with the floats in its type.

    On an accelerator all the indices go in one upload, and all the floats in another.
    """
    senders = {"f": sender(like, like.dtype), "i": sender(like, index_dtype(like))}

    def one_by_one(*vectors: np.ndarray) -> list[Array]:
        return [senders[x.dtype.kind](x) for x in vectors]

    def together(*vectors: np.ndarray) -> list[Array]:
        pieces: dict[str, list[np.ndarray]] = {x.dtype.kind: [] for x in vectors}
        places = []
        for x in vectors:
            start = sum(map(len, pieces[x.dtype.kind]))
            places.append((x.dtype.kind, slice(start, start + len(x))))
            pieces[x.dtype.kind] += [x, np.zeros(-len(x) % _ALIGNED_ENTRIES, x.dtype)]
        sent = {kind: senders[kind](np.concatenate(parts)) for kind, parts in pieces.items()}
        return [sent[kind][span] for kind, span in places]

    return together if on_accelerator(like) else one_by_one


def partners_to_host(costs: Array, partners: Array) -> tuple[np.ndarray, np.ndarray]:
    """Costs in the widest float and their partners, in one trip to the host."""
    costs, partners = to_host_together(costs, cast(partners, costs.dtype))
    return costs, partners.astype(np.intp)
