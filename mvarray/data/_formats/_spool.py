"""Keep decoded rows, so that a fit's many passes decode nothing."""

import contextlib
import io
import tempfile
from typing import IO

import numpy as np

from mvarray_backends import settings
from mvarray_backends.tiles import spans

_ALIGNMENT, _BYTES_AT_ONCE = 64, 2**17


class Spool:
    """Bytes in memory while they fit the working memory, and then in a file with no name."""

    def __init__(self) -> None:
        self._store: IO[bytes] = io.BytesIO()
        self._dtype: np.dtype | None = None
        self._size = 0

    def append(self, piece: np.ndarray) -> int:
        """Return the piece's offset. Pieces of one type follow each other with no gap."""
        gap = 0 if piece.dtype == self._dtype else -self._size % _ALIGNMENT
        offset, self._dtype = self._size + gap, piece.dtype
        self._size = offset + piece.nbytes
        try:
            if (
                isinstance(held := self._store, io.BytesIO)
                and self._size > settings.working_bytes()
            ):
                self._store = tempfile.TemporaryFile(prefix="mvarray-")  # noqa: SIM115
                self._store.write(held.getbuffer())
            self._store.write(bytes(gap))
            self._store.write(np.ascontiguousarray(piece).data)
            self._store.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot keep the decoded rows, {self._size / 1e6:,.0f} MB so far, in "
                f"{tempfile.gettempdir()} ({error.strerror}). Set TMPDIR to a folder with more "
                "room, or save the rows as .npy, which is read in place",
            ) from error
        return offset

    def widen(self, offset: int, dtype: np.dtype) -> int:
        """Give the pieces from ``offset`` on another type. Return their new offset."""
        with contextlib.closing(Spool()) as aside:
            self._store.seek(offset)
            while content := self._store.read(_BYTES_AT_ONCE):
                aside.append(np.frombuffer(content, np.uint8))
            old = aside.finish().view(np.dtype(self._dtype))
        self._store.truncate(offset)
        self._size = self._store.seek(offset)
        offsets = [self.append(old[span].astype(dtype)) for span in spans(len(old), _BYTES_AT_ONCE)]
        return offsets[0]

    def finish(self) -> np.ndarray:
        """All the bytes. The file lasts as long as any view of them."""
        if isinstance(self._store, io.BytesIO):
            return np.frombuffer(self._store.getvalue(), np.uint8)
        return np.memmap(self._store, np.uint8, "r")

    def close(self) -> None:
        with contextlib.suppress(OSError):  # a full disk has been reported already
            self._store.close()
