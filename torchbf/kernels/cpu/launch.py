"""Running kernels over a batch of tensors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbf.kernels.threads import run_batch
from torchbf.memory import allocate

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
    given = [(_memory(tensor), axes) for tensor, axes in inputs]
    batches = {array.shape[: array.ndim - axes] for array, axes in given}
    batch = batches.pop() if len(batches) == 1 else np.broadcast_shapes(*batches)
    samples = math.prod(batch)
    arrays = []
    for array, axes in given:
        sample = array.shape[array.ndim - axes :]
        if array.shape != batch + sample:
            array = np.broadcast_to(array, batch + sample).copy()
        arrays.append(array.reshape(samples, *sample))
    results = [allocate((*batch, *sample), dtype) for sample, dtype in outputs]
    targets = [r.numpy().reshape(samples, *sample) for r, (sample, _) in zip(results, outputs, strict=True)]
    arrange: list[Any] = [np.conjugate if tensor.is_conj() else np.asarray for tensor, _ in inputs]

    def work(share: slice) -> None:
        # Strided or conjugated input is copied a share at a time, which stays in cache.
        sources = (copy(array[share], order="C") for copy, array in zip(arrange, arrays, strict=True))
        function(*sources, *(target[share] for target in targets), *settings)

    run_batch(work, samples, cost, group)
    return results


def _memory(tensor: Tensor) -> Array:
    return (tensor.conj() if tensor.is_conj() else tensor).numpy(force=True)
