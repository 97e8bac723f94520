"""Distance matrices and nearest neighbours."""

from mvarray._lazy import lazy_exports

__getattr__, __dir__, __all__ = lazy_exports(__name__, {})
