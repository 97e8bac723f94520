"""The private modules that pickles of release 030b8ed name, whether or not they still exist."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each class that such a pickle looks for there is now an attribute of the subpackage.
OLD_PATHS = {
    "cluster": (
        *("_choose_k", "_hierarchy.cutting", "_hierarchy.estimator"),
        *("_kmeans.estimator", "_kmeans.function", "_kmeans.minibatch_estimator"),
    ),
    "decomposition": (
        *("_factors.diagnostics", "_factors.estimator", "_factors.result", "_latent"),
        *("_pca.estimator", "_pca.result", "_rotation.function", "_tables"),
    ),
    "distance": ("_neighbors", "_pairwise"),
    "linalg": ("_eigh",),
    "metrics": ("_scatter",),
    "mixture": (
        *("_family", "_function", "_von_mises_fisher"),
        *("_gaussian.estimator", "_gaussian.fit", "_gaussian.selection"),
    ),
    "stats": ("_moments",),
}


class _StandIns:
    """Python asks this finder last, so only for modules that have no file."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if not name.startswith("mvarray."):
            return None
        old = (f"mvarray.{topic}.{path}." for topic, paths in OLD_PATHS.items() for path in paths)
        if any(path.startswith(f"{name}.") for path in old):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        subpackage = importlib.import_module(module.__name__.partition("._")[0])
        vars(module)["__getattr__"] = subpackage.__getattr__


def install() -> None:
    sys.meta_path.append(_StandIns())
