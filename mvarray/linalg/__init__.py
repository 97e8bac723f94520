"""Batched linear algebra."""

from typing import TYPE_CHECKING

from mvarray._lazy import lazy_exports

if TYPE_CHECKING:
    from ._eigh import EighResult as EighResult
    from ._eigh import eigh as eigh
    from ._eigh import eigvalsh as eigvalsh
else:
    __getattr__, __dir__, __all__ = lazy_exports(
        __name__, {"._eigh": ["EighResult", "eigh", "eigvalsh"]}
    )
