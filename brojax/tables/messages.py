"""Errors, notices, and the safe display of text that came from a file."""

import logging
from collections.abc import Sequence

from brojax.base.text import printable

log = logging.getLogger("brojax.tables")


class DataError(ValueError):
    """A data file cannot be used. The message gives the place, the cause and the remedy."""


def quote(text: str) -> str:
    """Escape, shorten and quote one cell or name."""
    return f"'{printable(text[:40])}{'...' if len(text) > 40 else ''}'"


def listing(names: Sequence[str], most: int = 20) -> str:
    """Quote the first few names."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + rest
