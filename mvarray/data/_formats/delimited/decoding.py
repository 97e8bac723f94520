"""From bytes to lines of text, by what the file marks. A code page is guessed only aloud."""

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
# Code pages agree on digits and separators. The five bytes that cp1252 lacks occur in others.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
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
            report_undecodable(line, byte, self._encoding, options, is_marked)
            self._data = as_western(data).encode()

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


def report_undecodable(
    line: int, byte: int, encoding: str, options: ReadOptions, is_marked: bool = False
) -> None:
    """Warn if the text may be in a legacy code page, and otherwise refuse it."""
    name = encoding.removesuffix("-sig").upper()
    problem = f"line {line} is not {name} text (it has the byte 0x{byte:02X})"
    remedy = f"name its encoding, as in {options.spelling.cp1252}"
    if encoding != "utf-8" or options.encoding:
        raise ValueError(
            f"{problem}. Save the file as UTF-8" + ("." if is_marked else f", or {remedy}.")
        )
    options.warn(
        f"{problem}, so the file is read as Western European Windows text (cp1252). The numbers "
        f"do not depend on that. If names look wrong, {remedy}."
    )


def as_western(data: bytes) -> str:
    return codecs.charmap_decode(data, "strict", _WESTERN)[0]


def _detect_utf(start: bytes) -> str:
    """In UTF-16, digits and separators have a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
