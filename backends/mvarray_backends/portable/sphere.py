"""Angles between places on a sphere, right for close places and for antipodes."""

from mvarray_backends.arrays import Array, cast, namespace, widest_float

# The columns of ``sphere_rows``. Each angle is followed by the sine and the cosine of its half.
LATITUDE, LONGITUDE, RADIUS, SPHERE_COLUMNS = 0, 3, 6, 7
# Below this half gap, its sine comes from the gap itself. Above, the sines of the two half angles
# serve better, as they lose nothing across the date line.
SMALL_HALF_GAP = 0.25


def sphere_rows(places: Array) -> Array:
    """Latitudes and longitudes (b, n, 2) in radians, with all that pairs need of them (b, n, 7)."""
    xp = namespace(places)
    columns = []
    for angles in (places[..., 0], places[..., 1]):
        half = angles / 2
        columns += [angles, xp.sin(half), xp.cos(half)]
    return xp.stack([*columns, xp.cos(columns[LATITUDE])], axis=2)


def unit_vectors(rows: Array) -> Array:
    """The places (b, n, 3) of ``sphere_rows`` in space, in the widest float."""
    xp = namespace(rows)
    latitudes, longitudes = (cast(rows[..., j], widest_float(rows)) for j in (LATITUDE, LONGITUDE))
    radii = xp.cos(latitudes)
    return xp.stack(
        [radii * xp.cos(longitudes), radii * xp.sin(longitudes), xp.sin(latitudes)], axis=2
    )


def magnifier(bits: int) -> float:
    """A power of two for sines in floats of so many ``bits``, that their squares do not vanish."""
    return 2.0**42 if bits == 32 else 2.0**340


def haversines(left: Array, right: Array) -> tuple[Array, Array]:
    """sin² and cos² of half the angles between ``sphere_rows``, both by the same large factor."""
    xp = namespace(left)
    factor = magnifier(xp.finfo(left.dtype).bits)
    (lat, sin_lat, cos_lat, lon, sin_lon, cos_lon, radius), other = (
        [rows[..., j] for j in range(SPHERE_COLUMNS)] for rows in (left, right)
    )

    def gap_sine(angle: Array, sine: Array, cosine: Array, at: int) -> Array:
        half, far = angle / 2 - other[at] / 2, sine * other[at + 2] - cosine * other[at + 1]
        return xp.where(xp.abs(half) < SMALL_HALF_GAP, xp.sin(half), far)

    def squares(along: Array, across: Array) -> Array:
        total = (factor * along) ** 2 + radius * other[RADIUS] * (factor * across) ** 2
        return xp.where(total > 0, total, 0.0)  # a latitude beyond the pole has a negative radius

    north, east = (
        gap_sine(lat, sin_lat, cos_lat, LATITUDE),
        gap_sine(lon, sin_lon, cos_lon, LONGITUDE),
    )
    to_antipode = (
        sin_lat * other[LATITUDE + 2] + cos_lat * other[LATITUDE + 1],
        cos_lon * other[LONGITUDE + 2] + sin_lon * other[LONGITUDE + 1],
    )
    return squares(north, east), squares(*to_antipode)
