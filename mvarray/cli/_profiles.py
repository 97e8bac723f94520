"""The clusters' sizes and centres in the data's own units: as text, a table and a picture."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mvarray import plot
from mvarray.cli._job import Job, Panel
from mvarray.cluster._profiles import ClusterSummary, measure_clusters
from mvarray.data._formats._contents import Identifiers, default_names
from mvarray.data._formats._table import Table
from mvarray_backends.arrays import to_host

_MOST_SHOWN_CLUSTERS, _MOST_SHOWN_VARIABLES = 20, 40
_MOST_CELLS_IN_JSON = 100_000
_PYTHON_REMEDY = "See to_frame() or to_string(full=True)."


class Profiles:
    def __init__(self, job: Job, model: Any, labels: np.ndarray, k: int) -> None:
        self._job, self._model, self._labels = job, model, labels
        self._is_fit = job.options.command != "predict"
        self.sizes = np.bincount(labels[labels >= 0], minlength=k)
        is_table = job.data.named or job.n_columns <= _MOST_SHOWN_VARIABLES
        self._is_shown = is_table and k <= _MOST_SHOWN_CLUSTERS
        self.n_plotted_names = min(job.n_columns, _MOST_SHOWN_VARIABLES) * self._is_shown

    def lines(self) -> list[str]:
        if not self._is_shown or self._job.options.json:
            return []
        # k-means is often quicker than the pass that would measure its clusters.
        is_kept = self._job.options.command == "kmeans" and self._model.metric == "euclidean"
        summary = self._model.summary() if is_kept else self._measured
        text = replace(summary, deviations=None, feature_names=self._job.data.names).to_string()
        text = text.replace(f"\n{_PYTHON_REMEDY}", " --centers writes them all." * self._is_fit)
        return ["", *text.split("\n")]

    def panels(self) -> list[Panel]:
        return [lambda ax: plot.profiles(self._measured, ax=ax)] * self._is_shown

    def json_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"k": len(self.sizes), "sizes": self.sizes.tolist()}
        if self._is_fit and self._job.options.json:
            is_small = len(self.sizes) * self._job.n_columns <= _MOST_CELLS_IN_JSON
            fields["centers"] = self._centers.tolist() if is_small else None
        return fields

    def table(self) -> Table:
        names = self._job.data.names or default_names(self._job.n_columns)
        heads = {}
        for head, column in (("cluster", np.arange(len(self.sizes))), ("size", self.sizes)):
            while head in names:  # the variables keep their names
                head = f"cluster_{head}"
            heads[head] = column
        columns = self._centers.T
        if (is_unknown := np.isnan(columns)).any():  # so that the cells are empty
            columns = np.ma.masked_array(columns, is_unknown)
        centers = dict(zip(names, columns, strict=True))
        return Table(Identifiers.held(heads), list(heads), centers)

    @property
    def _centers(self) -> np.ndarray:
        kept = getattr(self._model, "cluster_centers_", None)
        return to_host(self._measured.means if kept is None else kept)

    @cached_property
    def _measured(self) -> ClusterSummary:
        labels = self._labels[None, :]
        found = measure_clusters(self._job.rows, lambda part: labels[:, part.span], len(self.sizes))
        if self._job.options.command == "gmm":  # its rows belong to all components in part
            return replace(found, means=to_host(self._model.means_))
        return found
