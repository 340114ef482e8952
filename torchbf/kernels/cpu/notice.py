"""Telling the user why a first call takes long: a message to the ``torchbf.kernels`` logger, at level INFO."""

from __future__ import annotations

import logging
import os
from typing import Any

from numba.core import event

_MESSAGE = (
    "compiling CPU kernels, which takes about half a minute for the first solver and up to as long again for a rate "
    "ascent; they are kept for later runs"
)


class _FirstCompilation(event.Listener):
    """Numba reports a compilation only when its cache has missed."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("torchbf."):
            self.said = True
            if int(os.environ.get("RANK", 0)) == 0:
                logging.getLogger("torchbf.kernels").info(_MESSAGE)

    def on_end(self, ended: Any) -> None:
        """The work that follows speaks for itself."""


def announce_compilation() -> None:
    """Log one message in this process, when the first kernel that is not cached starts to compile."""
    event.register("numba:compile", _FirstCompilation())
