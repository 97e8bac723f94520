"""Model files. The rest of this package checks arrays and presents data as blocks of rows."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._model_files import load as load
    from ._model_files import save as save
else:
    __getattr__, __dir__, __all__ = lazy_exports(__name__, {"._model_files": ["load", "save"]})
