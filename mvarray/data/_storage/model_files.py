"""Save and load estimators."""

from typing import Any

import mvarray
from mvarray._types import Path
from mvarray.data._checks.convert import as_array, move_arrays
from mvarray.data._storage.archive import Archive, write_archive
from mvarray_backends.arrays import Array

_ESTIMATORS = (
    "AgglomerativeClustering",
    "FactorAnalysis",
    "GaussianMixture",
    "KMeans",
    "MiniBatchKMeans",
    "PCA",
)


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
    write_archive(path, "model", content)


def load(path: Path, *, like: Array | None = None) -> Any:
    """Read an estimator that ``save`` wrote.

    Its fitted arrays take the library and device of the array ``like``, by default NumPy. They
    keep their own type, unless it is float64 and the device has none.
    """
    like = None if like is None else as_array(like, "like")
    archive = Archive(path, "model")
    if (name := archive.read("class")) not in _ESTIMATORS:
        raise ValueError(f"{path} holds the unknown model {name!r}. Upgrade mvarray.")
    kind = getattr(mvarray, name)  # importing it makes the records in its state known
    parameters, state = archive.read("parameters"), archive.read("state")
    if unknown := set(parameters) - set(kind().get_params(deep=False)):
        raise ValueError(f"{path} has the newer parameters {sorted(unknown)}. Upgrade mvarray.")
    model = kind(**parameters)
    vars(model).update(state if like is None else move_arrays(state, like))
    return model
