"""Counting the launches and host waits of the path that CUDA takes, on any device."""

from __future__ import annotations

import contextlib
import importlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from torchbf import kernels
from torchbf.kernels.guard import OutOfRange

_WAITING = {
    # Reading a value, or a size that depends on values.
    *("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "_unique2", "unique_dim", "bincount"),
    # Decompositions that read their own status.
    *("_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_pinv", "linalg_lstsq", "_linalg_check_errors"),
    # A tensor of Python values, which is copied to the device.
    "lift_fresh",
}


class OperationCounter(TorchDispatchMode):
    """Counts by name what a GPU would launch, and what would make the host wait for it.

    Every operation other than a view counts as a launch, even one that only allocates.
    """

    def __init__(self) -> None:
        super().__init__()
        self.launches: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = func.overloadpacket.__name__, func(*args, **(kwargs or {}))
        if not (func.is_view or name == "_unsafe_view" or func.namespace == "profiler"):
            self.launches[name] += 1
        masked = name in ("index", "index_put", "index_put_") and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        copied = name in ("_to_copy", "copy_") and args[name == "copy_"].device != result.device
        if name in _WAITING or masked or copied:
            self.waits[name] += 1
        return result

    def totals(self) -> tuple[int, int]:
        """The launches and the waits."""
        return self.launches.total(), self.waits.total()


@contextlib.contextmanager
def gpu_path(counter: OperationCounter) -> Iterator[None]:
    """Let all tensors take the GPU's path, and ``counter`` see Triton's launches.

    On the CPU a kernel is not run. Its results come from its torch form, uncounted, so every later check and loop sees
    true values. Meta tensors have none, and skip the checks that wait.
    """
    launcher = importlib.import_module("torchbf.kernels.gpu.launch")
    run, guarded = launcher.run, kernels._guarded

    def counted(kernel: Any, programs: int, arguments: tuple[Any, ...], constants: dict[str, Any]) -> None:
        counter.launches[f"triton {kernel.__name__}"] += 1
        if arguments[0].is_cuda:
            run(kernel, programs, arguments, constants)

    def stand_in(name: str, reference: Callable[..., Any], device: torch.device, *rest: Any) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                results = kernels._gpu_twin(name)(*arguments)
            except OutOfRange:
                return reference(*arguments)
            with _disable_current_modes(), kernels.default_backend("torch"):
                values: list[Tensor] = tree_leaves(reference(*arguments))
                for result, value in zip(tree_leaves(results), values, strict=True):
                    result.copy_(value)
            return results

        return call if device.type == "cpu" else guarded(name, reference, device, *rest)

    with (
        mock.patch.object(launcher, "run", counted),
        mock.patch.object(kernels, "_guarded", stand_in),
        kernels.default_backend("triton"),
    ):
        yield


def count(function: Callable[[], object]) -> OperationCounter:
    """The counts of a call on the GPU's path, after a first call has put its constants on the device."""
    with gpu_path(OperationCounter()):
        function()
    counter = OperationCounter()
    with gpu_path(counter), counter:
        function()
    return counter
