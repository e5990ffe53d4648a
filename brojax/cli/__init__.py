"""The `brojax` command. See docs/reference/command.md."""

import argparse
import atexit
import contextlib
import gc
import os
import sys
import threading
from collections.abc import Sequence

from brojax.cli import arguments, cache, messages
from brojax.cli.catalog import READING

_INTERRUPTED, _BROKEN_PIPE = 130, 141  # What a shell reports for these signals.


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. By default `argv` is the process's own."""
    messages.tolerate_any_text()
    if argv is None:
        # Importing and tracing make many lasting objects, which Python would keep rescanning.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    try:
        status = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        messages.say("interrupted.")
        status = _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain of the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = _BROKEN_PIPE
    except Exception as error:
        messages.say(f"error: {messages.explain(error)}")
        status = 1
    if argv is None and status and threading.active_count() > 1:
        # A thread may be inside XLA, which cannot be stopped and aborts if Python shuts down.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    return status


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = arguments.parse(argv)
    except SystemExit as stop:  # From --help, --version or a mistake in the flags.
        return int(stop.code or 0)
    with cache.enabled():
        _answer(args)
    return 0


def _answer(args: argparse.Namespace) -> None:
    table = None
    with messages.collect_warnings() as warned:
        if args.data is not None:  # Before JAX loads, so that a bad file is refused at once.
            from brojax.tables import read_table

            table = read_table(args.data, **{name: getattr(args, name) for name in READING})
    from brojax.cli import commands  # Only now, since it loads JAX.

    commands.run(args, table, warned)
