"""Everything the command writes to standard error: notes, warnings, progress and errors."""

import contextlib
import io
import logging
import sys
import traceback
import warnings
from collections.abc import Iterator

from brojax.base.text import printable
from brojax.cli import cache

USERS_MODULE = "brojax_own_problem"  # The name under which a user's file is imported.
_ERASE_LINE = "\r\x1b[K"


def lines(text: str) -> str:
    """Spell out control characters other than line ends, so that no text drives the terminal."""
    return "\n".join(map(printable, text.split("\n")))


def tolerate_any_text() -> None:
    """Escape what the output's encoding lacks, where Python would raise."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(text: str) -> None:
    """Write a message. A reader of standard error that has gone away does not stop the work."""
    with contextlib.suppress(OSError):
        progress("")
        print(f"brojax: {lines(text)}", file=sys.stderr, flush=True)


def progress(text: str) -> None:
    """Show what is being done, on a terminal only, in place of the last such line."""
    if sys.stderr.isatty():
        print(_ERASE_LINE + text, end="\r", file=sys.stderr, flush=True)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Show each warning of any thread or of the file reader once, as it arises, and list them."""
    found: list[str] = []

    def note(message: object, *_: object) -> None:
        if (text := str(message)) not in found and not cache.absorb(text):
            found.append(text)
            say(f"warning: {text}")

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            note(record.getMessage())

    log, handler = logging.getLogger("brojax.tables"), Handler(logging.WARNING)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = note  # type: ignore[assignment]
            yield found
    finally:
        log.removeHandler(handler)


def explain(error: BaseException) -> str:
    """An error in plain words, with the line of the user's own file if it arose there."""
    text = str(error)
    if not (text and isinstance(error, ValueError | OSError)):
        text = f"{type(error).__name__}: {text}".removesuffix(": ")
    places = [
        f"{frame.f_code.co_filename}, line {line}: "
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == USERS_MODULE
    ]
    # JAX's own note speaks of a traceback, and none is shown.
    notes = [note for note in getattr(error, "__notes__", ()) if "traceback" not in note]
    return "\n".join(["".join(places[-1:]) + text, *notes])
