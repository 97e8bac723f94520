"""Results are computed in the widest float with one batch axis, and returned like the input."""

import numpy as np

from mvarray._reporting import name_problems
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, cast, detach, namespace, to_host
from mvarray_backends.portable.magnitude import largest_magnitude


def is_narrow(rows: Rows) -> bool:
    """Whether results are float32."""
    return bool(rows.like.dtype == namespace(rows.like).float32)


def like_input(result: Array, rows: Rows) -> Array:
    """``result`` (b, ...) with the type and the batch axes of the caller's data."""
    return rows.restore(cast(result, rows.like.dtype))


def finite_like_input(result: Array, rows: Rows, what: str) -> Array:
    """``like_input``, or an error if it overflows. Call this with NumPy's overflow warning off."""
    xp = namespace(result)
    result = cast(result, rows.like.dtype)
    matrices = result if result.ndim == 3 else xp.reshape(result, (result.shape[0], 1, -1))
    fits = np.isfinite(to_host(largest_magnitude(detach(matrices))))
    if not fits.all():
        raise ValueError(
            f"The {what} of X overflow float{xp.finfo(result.dtype).bits}"
            f"{name_problems(~fits, rows.batch_shape)}. Divide X by a constant, or standardise it."
        )
    return rows.restore(result)
