"""``seeded_generator`` for a batch of numbers at once.

NumPy's ``SeedSequence`` takes as long as the draws that it seeds. Its hash is a fixed part of NumPy's interface, so the
same one is computed here on arrays, and a test holds the two together.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from torchbf.tensors import seeded_generator

_WORD = 2**32
_POOL = 4
_ABSORBING, _SQUEEZING = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)  # the first constant, and each next factor
_KEPT, _ADDED = 0xCA01F9DD, 0x4973F715


def seeded_generators(before: Sequence[int], numbers: Sequence[int], after: Sequence[int]) -> list[torch.Generator]:
    """``seeded_generator(*before, number, *after)`` for each number."""
    words: list[Any] = [len(before) + 1 + len(after), *map(int, before), np.array(numbers), *map(int, after)]
    if len(words) < _POOL or max(*before, *numbers, *after) >= _WORD:  # a larger key is several words
        return [seeded_generator(*before, number, *after) for number in numbers]
    table = np.stack(np.broadcast_arrays(*words)).astype(np.uint32)
    constants = _constants(*_ABSORBING)
    pool = _hashed(table[:_POOL], constants)
    for source in range(len(words)):
        targets = [place for place in range(_POOL) if place != source]
        word = np.broadcast_to((pool if source < _POOL else table)[source], (len(targets), len(numbers)))
        mixed = pool[targets] * np.uint32(_KEPT) - _hashed(word, constants) * np.uint32(_ADDED)
        pool[targets] = mixed ^ (mixed >> 16)
    low, high = _hashed(pool[:2], _constants(*_SQUEEZING)).tolist()
    return [torch.Generator().manual_seed(lower + _WORD * upper) for lower, upper in zip(low, high, strict=True)]


def _constants(first: int, factor: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise(itertools.accumulate(itertools.repeat(factor), lambda a, b: a * b % _WORD, initial=first))


def _hashed(rows: Any, constants: Iterator[tuple[int, int]]) -> Any:
    """Each row takes the next pair of constants."""
    pairs = np.array([*itertools.islice(constants, len(rows))], np.uint32)
    scrambled = (rows ^ pairs[:, :1]) * pairs[:, 1:]
    return scrambled ^ (scrambled >> 16)
