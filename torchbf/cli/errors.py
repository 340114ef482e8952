"""How the commands report bad input: one line, and a non-zero exit."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from torchbf.io.files import NO_ROOM
from torchbf.io.text import SPELL_OUT
from torchbf.memory import naming_shortages


@contextlib.contextmanager
def command_context(program: str) -> Iterator[None]:
    """Print notices, warnings and errors in one line each, and let configs name modules in the working directory.

    ``TORCHBF_TRACEBACK=1`` shows where an error came from.
    """

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"{program}: warning: {message}", file=sys.stderr)

    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELL_OUT)  # a legacy console has no × or ±
    try:
        with warnings.catch_warnings(), _showing_notices(program), naming_shortages(), _full_disk_of_threads():
            warnings.showwarning = show
            yield
    except (ValueError, TypeError, OSError, MemoryError, FloatingPointError, ImportError) as error:
        if os.environ.get("TORCHBF_TRACEBACK"):
            raise
        print(f"{program}: error: {' '.join(str(error).split()) or type(error).__name__}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        print(f"{program}: interrupted; earlier output is intact", file=sys.stderr)
        raise SystemExit(130) from None


@contextlib.contextmanager
def _full_disk_of_threads() -> Iterator[None]:
    """Raise it after the block, in place of a traceback from the thread. TensorBoard's logs are written in threads."""
    failures, usual = list[OSError](), threading.excepthook

    def note(failure: threading.ExceptHookArgs) -> None:
        if isinstance(failure.exc_value, OSError) and failure.exc_value.errno in NO_ROOM:
            failures.append(failure.exc_value)
        else:
            usual(failure)

    threading.excepthook = note
    try:
        yield
    finally:
        threading.excepthook = usual
    if failures:
        raise failures[0]


@contextlib.contextmanager
def _showing_notices(program: str) -> Iterator[None]:
    """Show what the library logs, such as that it is compiling kernels."""

    class Printer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            # A progress bar replaces sys.stderr while it is shown, so it is looked up for each message.
            print(f"{program}: {record.getMessage()}", file=sys.stderr, flush=True)

    logger, printer = logging.getLogger("torchbf"), Printer()
    level = logger.level
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)
