"""Errors, warnings, and the safe display of text that came from a file."""

import logging
from collections.abc import Sequence

from brojax.base.text import printable

log = logging.getLogger("brojax.tables")

_QUOTED_LENGTH = 40  # Characters: enough to recognize a cell, and few enough for a message.


class DataError(ValueError):
    """A data file cannot be used. The message gives the place, the cause and the remedy."""


def quote(text: str) -> str:
    """Escape, shorten and quote one cell or name."""
    return f"'{printable(text[:_QUOTED_LENGTH])}{'...' if len(text) > _QUOTED_LENGTH else ''}'"


def listing(names: Sequence[str], most: int = 20) -> str:
    """Quote the first `most` names, and count the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + rest
