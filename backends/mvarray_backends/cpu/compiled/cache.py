"""Keep a kernel's machine code in ``kernel_files``, in place of Numba's own cache.

That one checks a kernel's own source file alone, raises if a file is damaged or cannot be written,
and shares an index between all the signatures.
"""

import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import llvmlite
import numba
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from mvarray_backends.cpu import kernel_files
from mvarray_backends.cpu.digests import short_hash


class KernelCache:
    """What a Numba dispatcher asks of its ``_cache``."""

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__.rpartition(".")[2], function.__qualname__

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # whatever is wrong, compiling mends it
            if stored := kernel_files.read(
                self._module, self._ending(signature, context.codegen())
            ):
                # Numba's own cache loads the whole compiler here, which doubles the wait.
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(stored))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:  # addresses hold in one process only
                ending = self._ending(signature, result.codegen)
                kernel_files.write(self._module, ending, dumps(result._reduce()))

    def _ending(self, signature: Any, codegen: Any) -> str:
        tools = numba.__version__, llvmlite.__version__, sys.version_info[:2], codegen.magic_tuple()
        return f"{self._name}-{short_hash(list(map(_described, signature)), tools)}.nbc"


def _described(kind: Any) -> object:
    """A kernel reads a named tuple by position, and its type's name leaves the fields out."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    owner = getattr(kind, "instance_class", tuple)
    fields = getattr(owner, "_fields", ())
    return owner.__module__, owner.__qualname__, fields, list(map(_described, kind))
