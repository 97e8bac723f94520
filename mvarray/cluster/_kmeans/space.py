"""What ``missing`` and ``standardize`` make of the rows before a fit."""

from dataclasses import dataclass, replace
from typing import Any

from mvarray._options import check_flag
from mvarray.cluster._kmeans.gaps import GappedGeometry
from mvarray.cluster._kmeans.geometry import Geometry, KMeansMetric
from mvarray.cluster._kmeans.starts.options import Starts
from mvarray.data._rows.protocol import Rows
from mvarray.stats._columns import Columns, measure_columns
from mvarray.stats._standard import Standard
from mvarray_backends.arrays import Array, cast


@dataclass(frozen=True)
class Space:
    rows: Rows
    """As the fit sees them: in standard units, if there is a ``standard``."""
    metric: KMeansMetric
    standard: Standard | None = None
    columns: Columns | None = None
    """In the data's own units, if they had to be measured."""

    @classmethod
    def of(cls, rows: Rows, metric: KMeansMetric, missing: str, standardize: Any) -> "Space":
        if missing == "pairwise" and metric == "cosine":
            raise refusal_of_gaps("metric='cosine'", "the Euclidean metric")
        if not check_flag("standardize", standardize) and not rows.has_gaps:
            return cls(rows, metric)
        _ = rows.n_rows  # which refuses an iterator before it is used up
        columns = measure_columns(rows)
        if not standardize:
            return cls(rows, metric, None, columns)
        standard = Standard.of(rows, columns, center=metric != "cosine")  # a shift changes angles
        return cls(standard.rows(rows), metric, standard, columns)

    def starts(self, given: Starts) -> Starts:
        """``given``, whose centres and distances are the caller's, in this space."""
        if self.standard is None:
            return given
        centers = None if given.centers is None else self.standard.apply(given.centers)
        return replace(given, centers=centers, standard=self.standard)

    def geometry(self, starts: Starts) -> Geometry:
        plain = Geometry.of(self.rows, self.metric, starts.centers)
        if self.columns is None or not self.rows.has_gaps:
            return plain
        means, deviations = (cast(x, self.rows.like.dtype) for x in self.columns[1:])
        filler = means[:, None, :]
        if self.standard is not None:
            filler, deviations = self.standard.apply(filler), deviations / self.standard.scale
        return GappedGeometry.over(plain, filler, deviations)

    def to_data(self, geometry: Geometry, centers: Array) -> Array:
        """Centres (b, k, p) from working units to the data's own."""
        centers = geometry.to_data_units(centers)
        return self.standard.undo(centers) if self.standard else centers

    def overall(self) -> tuple[Array, Array] | None:
        """The columns' means and deviations (b, p), if measured and comparable with centres."""
        if self.columns is None or self.metric == "cosine":
            return None
        dtype = self.rows.like.dtype
        return cast(self.columns.means, dtype), cast(self.columns.deviations, dtype)


def refusal_of_gaps(what: str, instead: str) -> ValueError:
    return ValueError(
        f'missing="pairwise" cannot go with {what}. Use {instead}, or pass missing="drop".'
    )
