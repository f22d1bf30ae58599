"""Bytes to text."""

import codecs
import re

from pymc_iot.tables.messages import Source, option, quoted

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 1_000_000


def decode(data: bytes, encoding: str | None, source: Source) -> str:
    """Decode by the byte-order mark, the user's choice, UTF-8, or else Western Windows text."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    declared = marked or encoding or _unmarked_utf16(data[:2000])
    try:
        text = data.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        western = None if declared else _western(data, error.start, source)
        if western is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise source.error(
                f"byte 0x{data[error.start]:02x} is not valid {declared or 'UTF-8'} text. Save the "
                f"file as UTF-8, or name its encoding with {option('encoding')}, such as cp1252 "
                "(Western), cp1250 (Central European), cp1251 (Cyrillic), gbk, cp932 or cp949.",
                f"line {line}",
            ) from None
        text = western
    except (LookupError, ValueError):
        raise source.error(
            f"{encoding!r} is not a text encoding. Give {option('encoding')} one such as cp1252."
        ) from None
    return text.removeprefix("\ufeff")


def _unmarked_utf16(start: bytes) -> str | None:
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > max(2, len(high_bytes) / 2):
            return name
    return None


def _western(data: bytes, first_fault: int, source: Source) -> str | None:
    """The text as cp1252, if that gives Latin words with the odd accent rather than nonsense."""
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        return None
    start = max(0, first_fault - _SAMPLE_BYTES)
    stop = first_fault + _SAMPLE_BYTES
    if not data[start:stop].decode("utf-8", "ignore").isascii():
        return None  # partly UTF-8, or a two-byte code page
    found = dict.fromkeys(re.findall(r"[A-Za-z\x80-\x9f\xa1-\uffff]+", text[start:stop]))
    accented = [word for word in found if not word.isascii()]
    for word in accented:
        if len(word) > 1 and 3 * sum(map(str.isascii, word)) < len(word):
            return None
    source.note(
        f"Not UTF-8, so read as cp1252{': ' if accented else ''}{quoted(accented, 3)}. "
        f"If names look wrong, use {option('encoding')}."
    )
    return text
