"""Import a package that a base install lacks."""

import importlib
from typing import Any


def require(module: str, purpose: str) -> Any:
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}, which cannot be imported. Run: pip install {package}"
        ) from error
