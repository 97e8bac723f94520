"""From bytes to lines of text, by what the file marks and never by a guessed code page."""

import codecs
import io
import re

from mvarray.data._formats._options import ReadOptions

# UTF-32's little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
SAMPLE_BYTES = 4096
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")


class Text:
    """Checked text that can be read several times."""

    def __init__(self, data: bytes, options: ReadOptions) -> None:
        self._data, self._encoding = data, find_encoding(data[:SAMPLE_BYTES], options)
        start = data[:SAMPLE_BYTES].decode(self._encoding, "replace")
        if len(_BINARY.findall(start)) > max(2, len(start) // 20):
            raise ValueError(
                "this is neither text nor a known format such as .npy, safetensors or Parquet. "
                "Save it as one of those, or as CSV."
            )
        try:
            data.decode(self._encoding)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(self._encoding, "replace")
            line = 1 + before.count("\n") + before.count("\r") - before.count("\r\n")
            byte = error.object[error.start]
            is_marked = data.startswith(tuple(_BYTE_ORDER_MARKS))
            raise undecodable_error(line, byte, self._encoding, options, is_marked) from error

    @property
    def n_lines(self) -> int:
        """Near enough for a progress bar."""
        return max(self._data.count(b"\n"), self._data.count(b"\r")) + 1

    def lines(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self._data), self._encoding, newline="")


def find_encoding(start: bytes, options: ReadOptions) -> str:
    marked = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None
    )
    return marked or options.encoding or _detect_utf(start)


def undecodable_error(
    line: int, byte: int, encoding: str, options: ReadOptions, is_marked: bool = False
) -> ValueError:
    example = f"{options.spelling.cp1252} for Western European Windows"
    return ValueError(
        f"line {line} is not {encoding.removesuffix('-sig').upper()} text (it has "
        f"the byte 0x{byte:02X}). Save the file as UTF-8"
        + ("." if is_marked else f", or name its encoding, as in {example}.")
    )


def _detect_utf(start: bytes) -> str:
    """In UTF-16, digits and separators have a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
