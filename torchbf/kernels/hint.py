"""Telling the user, once, that a slow call on plain torch operations need not have been slow.

It is logged and is no warning, because the result is right: a program that turns warnings into errors goes on.
"""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterator

from torchbf.kernels.requirement import may_compile

_LEAST_SECONDS = 1.0

_said = False
_withholding: list[None] = []  # an entry for each open context


def consider(replaceable: float, total: float) -> None:
    """Of a call's ``total`` seconds, so many went into work that has kernels. Say so if they are many, and most."""
    if _said or _withholding or replaceable <= _LEAST_SECONDS or replaceable < total / 2:
        return
    keep_quiet()
    if int(os.environ.get("RANK", 0)) == 0 and may_compile():
        logging.getLogger("torchbf.kernels").warning(
            "this call has spent over a second on plain torch operations, and the compiled kernels would be much "
            "faster; run `torchbf warmup` once to get them"
        )


@contextlib.contextmanager
def withheld() -> Iterator[None]:
    """Around work that says by itself which path it took."""
    _withholding.append(None)
    try:
        yield
    finally:
        _withholding.pop()


def keep_quiet() -> None:
    """Say nothing from now on, because the user is told in another way."""
    global _said
    _said = True
