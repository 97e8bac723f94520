"""Save and load estimators."""

import importlib
from typing import Any

import numpy as np

import mvarray
from mvarray.data._archive import Path, read_archive, write_archive
from mvarray.data._convert import as_array, copy_beside
from mvarray.data._nested import map_arrays
from mvarray_backends.arrays import Array

_ESTIMATORS = (
    "AgglomerativeClustering",
    "FactorAnalysis",
    "GaussianMixture",
    "KMeans",
    "MiniBatchKMeans",
    "PCA",
)
# The private classes in fitted state, by their names in files. Their fields are part of the format.
_RECORDS = {
    "factor analysis result": ("mvarray.decomposition._factors.result", "FactorAnalysisResult"),
    "latent model": ("mvarray.decomposition._latent", "LatentModel"),
    "moments": ("mvarray.stats._moments", "Moments"),
    "PCA result": ("mvarray.decomposition._pca.result", "PCAResult"),
}


def save(model: Any, path: Path) -> None:
    """Write an estimator, with its parameters and all that it has fitted, to a safetensors file.

    The file appears whole or not at all, and holds no pickle.
    """
    name = type(model).__name__
    if name not in _ESTIMATORS or type(model) is not getattr(mvarray, name):
        raise TypeError(
            f"save takes one of mvarray's estimators ({', '.join(_ESTIMATORS)}), but got a "
            f"{type(model).__module__}.{name}. The model comes first, then the path."
        )
    content = {
        "class": name,
        "parameters": model.get_params(deep=False),
        "state": model._fitted_state(),
    }
    write_archive(path, "model", content, _records())


def load(path: Path, *, like: Array | None = None) -> Any:
    """Read an estimator that ``save`` wrote.

    Its fitted arrays take the library and device of the array ``like``, by default NumPy. They
    keep their own type, unless it is float64 and the device has none.
    """
    like = None if like is None else as_array(like, "like")
    saved = read_archive(path, "model", _records(), lambda array, _: array)
    if saved.get("class") not in _ESTIMATORS:
        raise ValueError(f"{path} holds the unknown model {saved.get('class')!r}. Upgrade mvarray.")
    kind = getattr(mvarray, saved["class"])
    if unknown := set(saved["parameters"]) - set(kind().get_params(deep=False)):
        raise ValueError(f"{path} has the newer parameters {sorted(unknown)}. Upgrade mvarray.")
    model = kind(**saved["parameters"])

    def place(array: np.ndarray) -> Array:
        return array if like is None or array.dtype.kind == "O" else copy_beside(array, like)

    vars(model).update(map_arrays(place, saved["state"]))
    return model


def _records() -> dict[str, type]:
    return {
        name: getattr(importlib.import_module(home), kind)
        for name, (home, kind) in _RECORDS.items()
    }
