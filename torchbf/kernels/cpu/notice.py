"""Telling the user why a call takes long. Unless logging is set up otherwise, the message goes to standard error."""

from __future__ import annotations

import logging
import os

_MESSAGE = (
    "compiling CPU kernels, which takes up to half a minute; they are kept for later runs, and `torchbf warmup` "
    "compiles them all ahead"
)

_said = False


def announce_compilation() -> None:
    """Log one message in this process, if it is the first of its job."""
    if not _said and int(os.environ.get("RANK", 0)) == 0:
        logging.getLogger("torchbf.kernels").warning(_MESSAGE)
    keep_quiet()


def keep_quiet() -> None:
    """Announce nothing from now on, because the user has been told."""
    global _said
    _said = True
