"""Save and load estimators, and pipelines of them."""

import inspect
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import mvarray
from mvarray._types import ArrayLike, Path
from mvarray.data._checks.convert import as_array, move_arrays
from mvarray.data._storage.archive import Archive, write_archive
from mvarray_backends.arrays import Array

_ESTIMATORS = (
    "AgglomerativeClustering",
    "BayesianGaussianMixture",
    "BisectingKMeans",
    "FactorAnalysis",
    "GaussianMixture",
    "IncrementalPCA",
    "KMeans",
    "MiniBatchKMeans",
    "PCA",
)

_VERSION_OF_PIPELINES = 2


class Model(Protocol):
    """One of mvarray's estimators, described here without importing scikit-learn."""

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...

    def _fitted_state(self) -> dict[str, Any]: ...


class Pipeline(Protocol):
    """scikit-learn's, likewise."""

    steps: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


def save(model: Model | Pipeline, path: Path) -> None:
    """Write a model, with its parameters and all that it has fitted, to a safetensors file.

    The file appears whole or not at all, and holds no pickle. Every later release reads it.

    Parameters
    ----------
    model : estimator or Pipeline
        One of mvarray's estimators, fitted or not, with arrays of any library and device. Or a
        scikit-learn ``Pipeline`` whose steps are those, such pipelines, "passthrough" or None.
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
    if not _can_save(model):
        raise TypeError(
            f"save takes one of mvarray's estimators ({', '.join(_ESTIMATORS)}) or a Pipeline of "
            f"them, but got a {_type_name(model)}. The model comes first, then the path."
        )
    content = _entries(model)
    write_archive(path, "model", content, _VERSION_OF_PIPELINES if "steps" in content else 1)


def load(path: Path, *, like: ArrayLike | None = None) -> Any:
    """Read an estimator or a pipeline that ``save`` wrote.

    Parameters
    ----------
    path : path
        A truncated, damaged, foreign or newer file raises a ``ValueError`` that says which.
    like : array, optional
        The fitted arrays take its library and device, by default NumPy. They keep their own type,
        unless it is float64 and the device has none.

    Returns
    -------
    estimator or Pipeline
        With its parameters and all that it had fitted. Steps keep their names.

    Examples
    --------
    >>> import mvarray
    >>> mvarray.save(mvarray.KMeans(2, init=[[0], [9]]).fit([[0], [9]]), "kmeans.safetensors")
    >>> mvarray.load("kmeans.safetensors").predict([[8], [1]]).tolist()
    [1, 0]
    """
    like = None if like is None else as_array(like, "like")
    return _read_model(Archive(path, "model"), like)


def _can_save(model: Any) -> bool:
    """A subclass may hold or do anything, so only the classes themselves count."""
    name = type(model).__name__
    home = mvarray if name in _ESTIMATORS else sys.modules.get("sklearn.pipeline")
    return name in (*_ESTIMATORS, "Pipeline") and type(model) is getattr(home, name, None)


def _type_name(value: Any) -> str:
    return f"{type(value).__module__}.{type(value).__name__}"


def _step_prefix(prefix: str, index: int, name: str) -> str:
    return f"{prefix}steps.{index}.{name}."


def _entries(model: Any, prefix: str = "", within: str = "") -> dict[str, Any]:
    """A step's entries lie beside its pipeline's, so that each can be read once its class is."""
    kind, parameters = type(model).__name__, model.get_params(deep=False)
    entries = {f"{prefix}class": kind, f"{prefix}parameters": parameters}
    if kind != "Pipeline":
        return entries | {f"{prefix}state": model._fitted_state()}
    steps = parameters.pop("steps")
    if not isinstance(steps, list | tuple) or not all(map(_is_named_step, steps)):
        raise TypeError("The steps of a Pipeline must be a list of pairs (name, estimator).")
    entries[f"{prefix}steps"] = [name for name, _ in steps]
    for index, (name, step) in enumerate(steps):
        own = _step_prefix(prefix, index, name)
        if step is None or (isinstance(step, str) and step == "passthrough"):
            entries[f"{own}class"] = step
        elif _can_save(step):
            entries |= _entries(step, own, f"{within}{name}__")
        else:
            raise TypeError(
                f"The step {within + name!r} is a {_type_name(step)}, which only pickle could "
                f"store. Use mvarray's estimators ({', '.join(_ESTIMATORS)}), whose "
                "standardize=True replaces a scaler, or keep the pipeline with joblib.dump."
            )
    return entries


def _is_named_step(step: Any) -> bool:
    return isinstance(step, list | tuple) and len(step) == 2 and isinstance(step[0], str)


def _read_model(archive: Archive, like: Array | None, prefix: str = "") -> Any:
    name = archive.read(f"{prefix}class")
    if prefix and name in (None, "passthrough"):
        return name
    if name == "Pipeline":
        from sklearn import pipeline

        steps = [
            (step, _read_model(archive, like, _step_prefix(prefix, index, step)))
            for index, step in enumerate(archive.read(f"{prefix}steps", expected=list))
        ]
        return _built(partial(pipeline.Pipeline, steps), archive, prefix, "scikit-learn")
    if name not in _ESTIMATORS:
        raise ValueError(f"{archive.name} holds the unknown model {name!r}. Upgrade mvarray.")
    # Importing the class makes the records in its state known.
    model = _built(getattr(mvarray, name), archive, prefix, "mvarray")
    state = archive.read(f"{prefix}state", expected=dict)
    vars(model).update(state if like is None else move_arrays(state, like))
    return model


def _built(make: Callable[..., Any], archive: Archive, prefix: str, package: str) -> Any:
    parameters = archive.read(f"{prefix}parameters", expected=dict)
    if unknown := parameters.keys() - inspect.signature(make).parameters:
        raise ValueError(
            f"{archive.name} has the newer parameters {sorted(unknown)}. Upgrade {package}."
        )
    return make(**parameters)
