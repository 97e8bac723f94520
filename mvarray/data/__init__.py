"""Files of data and models, and privately all that checks data and presents it as rows."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._opening import open_rows as open_rows
    from ._storage.model_files import load as load
    from ._storage.model_files import save as save
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__, {"._opening": ["open_rows"], "._storage.model_files": ["load", "save"]}
    )
