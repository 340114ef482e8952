"""Running kernels over a batch of tensors."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbf.kernels.threads import run_batch
from torchbf.memory import allocate_shared

Array: TypeAlias = NDArray[Any]


def launch(
    function: Callable[..., Any],
    inputs: Sequence[tuple[Tensor, int]],
    outputs: Sequence[tuple[Sequence[int], torch.dtype]],
    *settings: Any,
    cost: int,
    group: int = 1,
) -> list[Tensor]:
    """Run ``function(*inputs, *outputs, *settings)`` on shares of a flat, contiguous batch.

    The bookkeeping is NumPy's: after a parallel torch operation its idle threads spin, and would take the
    cores from the kernel.

    Args:
        function: A kernel.
        inputs: Tensors, each with the number of axes that make one sample. Batch axes broadcast.
        outputs: The shape of one sample, and the dtype, of each result.
        settings: Arguments that all samples share.
        cost: A rough count of one sample's operations.
        group: A share is a multiple of this many samples, for a kernel that has a sample in each lane.
    """
    arrays = [memory_of(tensor) for tensor, _ in inputs]
    batches = {array.shape[: array.ndim - axes] for array, (_, axes) in zip(arrays, inputs, strict=True)}
    batch = batches.pop() if len(batches) == 1 else _broadcast(*batches)
    samples = math.prod(batch)
    for place, (_, axes) in enumerate(inputs):
        array = arrays[place]
        sample = array.shape[array.ndim - axes :]
        if samples != 1 and array.shape != batch + sample:
            array = np.broadcast_to(array, batch + sample).copy()
        arrays[place] = array.reshape((samples, *sample))
    results, targets = [], []
    for size, dtype in outputs:
        result, target = allocate_shared((*batch, *size), dtype)
        results.append(result)
        targets.append(target.reshape((samples, *size)))
    arrange: list[Any] = [np.conjugate if tensor.is_conj() else np.asarray for tensor, _ in inputs]

    def work(share: slice) -> None:
        # Strided or conjugated input is copied a share at a time, which stays in cache.
        sources = [copy(array[share], order="C") for copy, array in zip(arrange, arrays, strict=True)]
        function(*sources, *[target[share] for target in targets], *settings)

    run_batch(work, samples, cost, group)
    return results


def memory_of(tensor: Tensor) -> Array:
    """A tensor's memory, which holds the conjugates of its numbers if it ``is_conj()``."""
    if tensor.is_conj():
        tensor = tensor.conj()
    return tensor.numpy(force=tensor.requires_grad or tensor.is_neg())


_broadcast = functools.lru_cache(maxsize=256)(np.broadcast_shapes)
