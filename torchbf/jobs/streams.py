"""A job's sources of randomness. Each has its own stream, so that turning one on leaves the others as they were."""

from __future__ import annotations

import enum

import torch

from torchbf.tensors import seeded_generator


@enum.unique
class Stream(enum.IntEnum):
    """The numbers are part of every seed, so changing one changes users' results."""

    ESTIMATION = 1
    CELLS = 2
    """A cell's users, who of them are drawn for a slot, and the fading of those."""
    PILOT_NOISE = 3
    TRAINING = 4
    """Keeps training's draws apart from those of the other jobs at the same seed."""
    WEIGHTS = 5
    WAITING_USERS = 6
    """The fading of a cell's other users, whom only a scheduler looks at."""
    DIGITAL_CSI = 7
    IMPAIRMENTS = 8

    def generator(self, seed: int, number: int, *keys: int) -> torch.Generator:
        """This stream for one numbered sample. Further ``keys``, such as a slot, give other streams."""
        return seeded_generator(seed, number, self, *keys)
