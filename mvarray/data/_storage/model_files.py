"""Save and load estimators."""

from typing import Any, Protocol

import mvarray
from mvarray._types import ArrayLike, Path
from mvarray.data._checks.convert import as_array, move_arrays
from mvarray.data._storage.archive import Archive, write_archive

_ESTIMATORS = (
    "AgglomerativeClustering",
    "FactorAnalysis",
    "GaussianMixture",
    "KMeans",
    "MiniBatchKMeans",
    "PCA",
)


class Model(Protocol):
    """One of mvarray's estimators, described here without importing scikit-learn."""

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...

    def _fitted_state(self) -> dict[str, Any]: ...


def save(model: Model, path: Path) -> None:
    """Write an estimator, with its parameters and all that it has fitted, to a safetensors file.

    The file appears whole or not at all, and holds no pickle. Every later release reads it.

    Parameters
    ----------
    model : estimator
        One of mvarray's, fitted or not, with arrays of any library and device.
    path : path
        A file that is there already is replaced.

    Examples
    --------
    >>> import os
    >>> import mvarray
    >>> mvarray.save(mvarray.PCA(1).fit([[0, 0], [1, 2], [2, 4]]), "pca.safetensors")
    >>> os.path.isfile("pca.safetensors")
    True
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


def load(path: Path, *, like: ArrayLike | None = None) -> Any:
    """Read an estimator that ``save`` wrote.

    Parameters
    ----------
    path : path
        A truncated, damaged, foreign or newer file raises a ``ValueError`` that says which.
    like : array, optional
        The fitted arrays take its library and device, by default NumPy. They keep their own type,
        unless it is float64 and the device has none.

    Returns
    -------
    estimator
        With its parameters and all that it had fitted.

    Examples
    --------
    >>> import mvarray
    >>> mvarray.save(mvarray.KMeans(2, init=[[0], [9]]).fit([[0], [9]]), "kmeans.safetensors")
    >>> mvarray.load("kmeans.safetensors").predict([[8], [1]]).tolist()
    [1, 0]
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
