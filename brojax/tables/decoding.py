"""From a path or standard input to bytes, and from bytes to text."""

import codecs
import os
import re
import sys

from brojax.tables.messages import DataError, quote

MAX_BYTES = 50_000_000

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = {  # By their first bytes.
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich text document",
}
_REMEDY = "Save the table as CSV or as an unprotected .xlsx workbook."


def read_bytes(path: str, name: str) -> bytes:
    """Read a file, or standard input for "-", up to the size limit."""
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("Nothing is piped to standard input. Pipe a table in, or give a path.")
        stream = getattr(sys.stdin, "buffer", None)
        data = stream.read(MAX_BYTES + 1) if stream else sys.stdin.read(MAX_BYTES + 1).encode()
    elif os.path.isdir(path):
        raise DataError(f"{name} is a folder. Give the path of a CSV, TSV, xlsx or Parquet file.")
    else:
        try:
            with open(path, "rb") as file:
                data = file.read(MAX_BYTES + 1)
        except FileNotFoundError:
            raise DataError(f"{name} does not exist. Check the path and its spelling.") from None
        except OSError as error:
            raise DataError(
                f"{name} cannot be read ({error.strerror}). Check the path and its permissions."
            ) from None
    if len(data) > MAX_BYTES:
        raise DataError(
            f"{name} is over the limit of {MAX_BYTES / 1e6:g} MB. "
            "Keep only the rows and columns you need."
        )
    return data


def decode(data: bytes, encoding: str | None, name: str) -> tuple[str, bool]:
    """Return the text, and whether Windows-1252 had to be assumed for it."""
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise DataError(f"{name} is {kind}. {_REMEDY}")
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    assumed = False
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise DataError(
            f"Unknown encoding {quote(known or '')}. Give --encoding a name such as cp1252."
        ) from None
    except UnicodeDecodeError as error:
        if known:
            line = data[: error.start].decode(known, "replace").count("\n") + 1
            raise DataError(
                f"{name}, line {line}: the text is not valid {known}. "
                "Save the file as UTF-8, or name its encoding with --encoding."
            ) from None
        text, assumed = data.decode("cp1252", "replace"), True
    if "\0" in text:
        raise DataError(f"{name} is a binary file, or text that needs --encoding. {_REMEDY}")
    if re.match(r"\s*(<(\?xml|!doctype|html|table)|\[?\s*\{\s*\")", text[:200], re.IGNORECASE):
        raise DataError(f"{name} is HTML, XML or JSON. {_REMEDY}")
    return text.lstrip("\ufeff").rstrip("\x1a"), assumed  # DOS ended a file with \x1a.


def _unmarked_utf16(data: bytes) -> str | None:
    """The codec of UTF-16 text that has no byte-order mark, or None for any other data.

    Digits and delimiters leave a zero in every other byte. A quarter of the characters must do so.
    """
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) // 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
