"""Compiled twins of the hot functions, and the one place that chooses between a twin and plain torch."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.util
import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchbf.checks import check_choice
from torchbf.kernels import policy, self_test
from torchbf.kernels.examples import TWINS
from torchbf.kernels.guard import Guard
from torchbf.kernels.requirement import SwitchedOff, may_compile, require_numba
from torchbf.kernels.work import ALTERNATION, FUNCTION, Work, Workload
from torchbf.tensors import Function, uncompiled

BACKENDS = ("auto", "torch", "triton", "numba")
"""With "auto", Triton on CUDA, and Numba on the CPU once the work is worth compiling for. "numba" is the same, but
compiles at once. "triton" forces the GPU's path, unchecked, on any device."""

VARIABLE = "TORCHBF_BACKEND"
"""The environment variable that says what "auto" stands for."""

_thread = threading.local()


def default_backend(backend: str) -> contextlib.AbstractContextManager[None]:
    """Within this context and thread, "auto" stands for ``backend``, also in functions and networks that take none."""
    if check_choice("backend", backend, BACKENDS) == "auto" or torch.compiler.is_compiling():
        return contextlib.nullcontext()
    return _fixed(backend)


@contextlib.contextmanager
def _fixed(backend: str) -> Iterator[None]:
    run = getattr(_thread, "run", None)
    with _standing_for_auto(backend), contextlib.nullcontext() if run is None else run.unwatched():
        yield


@contextlib.contextmanager
def _standing_for_auto(backend: str) -> Iterator[None]:
    outer, _thread.backend = getattr(_thread, "backend", None), backend
    try:
        yield
    finally:
        _thread.backend = outer


def current_backend() -> str:
    """What "auto" stands for here. It is "auto" itself if neither the user nor a running call has fixed the path."""
    if (backend := getattr(_thread, "backend", None)) is not None:
        return backend
    return check_choice(VARIABLE, os.environ.get(VARIABLE) or "auto", BACKENDS)


def preferring_kernels() -> contextlib.AbstractContextManager[None]:
    """Within this context even small work takes the kernels, unless its path has been fixed otherwise."""
    return default_backend("numba" if current_backend() == "auto" else "auto")


def choose_backend(works: Sequence[Work]) -> str:
    """The backend for works on the CPU that run together: the one that is fixed, or else the one that pays."""
    return policy.choose(works) if (backend := current_backend()) == "auto" else backend


def path_taken(backend: str, device: torch.device) -> str:
    """What a backend comes to on a device: "torch" on a CPU whose kernels cannot be had, and otherwise itself."""
    is_lacking = device.type == "cpu" and backend in ("auto", "numba") and _cpu_kernels() is None
    return "torch" if is_lacking else backend


@contextlib.contextmanager
def running(works: Sequence[Work], backend: str) -> Iterator[None]:
    """Around a call or a job: "auto" stands for ``backend`` throughout, and later choices learn from the run."""
    outer, finished = getattr(_thread, "run", None), False
    is_open = backend == "numba" or (backend == "torch" and current_backend() == "auto")
    run = _thread.run = policy.Run(works, backend) if is_open else None
    try:
        with _standing_for_auto(backend):
            yield
        finished = True
    finally:
        _thread.run = outer
        if run is not None:
            run.end(finished)


@contextlib.contextmanager
def _one_call(name: str, channel: Any, workload: Workload) -> Iterator[None]:
    device = getattr(channel, "device", None) if hasattr(channel, "shape") else None
    if not isinstance(device, torch.device) or device.type != "cpu" or torch.jit.is_tracing():
        yield
        return
    works = [Work(name, channel.dtype, channel.shape, workload)]
    with running(works, choose_backend(works)), _watching(workload):
        yield


def _watching(workload: Workload) -> contextlib.AbstractContextManager[None]:
    """Of other work, such as a network's or a search on a manifold, only the functions that it calls are timed."""
    if _is_watched() and (workload is FUNCTION or (workload.kernels and workload is not ALTERNATION)):
        return _thread.run.watched()
    return contextlib.nullcontext()


def _is_watched() -> bool:
    return (run := getattr(_thread, "run", None)) is not None and run.is_watching


def one_call(name: str, channel: Any, workload: Workload) -> contextlib.AbstractContextManager[None]:
    """Choose the path once for all that a beamformer or a function does with a channel, or with another tensor."""
    if torch.compiler.is_compiling():
        return contextlib.nullcontext()
    return _watching(workload) if _has_path() else _one_call(name, channel, workload)


def _has_path() -> bool:
    return getattr(_thread, "run", None) is not None or current_backend() in ("torch", "triton")


def takes_backend(function: Function) -> Function:
    """Have a function take one path in all that it calls: that of its keyword ``backend``, if it has one."""

    @uncompiled
    def chosen(*args: Any, **kwargs: Any) -> Any:
        first = args[0] if args else next(iter(kwargs.values()), None)
        with default_backend(kwargs.get("backend", "auto")), one_call(function.__name__, first, FUNCTION):
            return function(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        is_compiled = kwargs.get("backend", "auto") == "auto" and (
            torch.compiler.is_compiling() or (_has_path() and not _is_watched())
        )
        return (function if is_compiled else chosen)(*args, **kwargs)

    return cast(Function, call)


def find(
    name: str, backend: str, *tensors: Tensor | None, reference: Callable[..., Any] | None = None
) -> Callable[..., Any] | None:
    """The compiled twin of the function ``name`` for these arguments, or None to use plain torch.

    A function that has a GPU twin passes its torch form as ``reference``, for the twin to be checked against and to
    fall back on. It must be the same object in every call.
    """
    check_choice("backend", backend, BACKENDS)
    given = [tensor for tensor in tensors if tensor is not None]
    if _is_tracing() or not _have_one_precision(given):
        return None
    recording, on_cpu = torch.is_grad_enabled(), True
    for tensor in given:
        if not _is_untraced(tensor) or (recording and tensor.requires_grad):
            return None
        on_cpu = on_cpu and tensor.is_cpu
    backend = current_backend() if backend == "auto" else backend
    if backend != "triton" and on_cpu:
        return _cpu_twin(name, backend, given[0]) if name in TWINS else None
    if reference is None or (on_gpu := gpu_backend(backend, *given)) is None:
        return None
    backend = on_gpu
    return _guarded(name, reference, given[0].device, given[0].dtype, backend)


def _cpu_twin(name: str, backend: str, tensor: Tensor) -> Callable[..., Any] | None:
    if backend == "numba" and not may_compile() and _cpu_kernels() is None:
        return None  # and the ledger does not take the kernels for compiled
    if (run := getattr(_thread, "run", None)) is not None:
        run.ask(name, tensor.dtype, backend)
    if backend == "auto":
        backend = policy.choose_alone(name, tensor)
    return getattr(_cpu_kernels(), name, None) if backend == "numba" else None


def find_with_gradient(name: str, backend: str, *tensors: Tensor | None) -> Callable[..., Any] | None:
    """:func:`find`, for a CPU twin whose caller gives autograd the gradient itself."""
    if torch.compiler.is_compiling() or torch._C._functorch.peek_interpreter_stack() is not None:
        return None
    if not torch.is_grad_enabled():
        return find(name, backend, *tensors)
    with torch.no_grad():
        return find(name, backend, *tensors)


def gpu_backend(backend: str, *tensors: Tensor) -> str | None:
    """The backend under which these tensors take the GPU's path, whether or not they need gradients; else None.

    Meta tensors take that path as CUDA tensors do, without the launches, so it can be followed on any machine.
    """
    if _is_tracing() or not all(map(_is_untraced, tensors)) or not _have_one_precision(tensors):
        return None
    if torch._C._functorch.peek_interpreter_stack() is not None:  # inside torch.func even new tensors are wrapped
        return None
    backend = "auto" if (backend := _resolve(backend)) == "numba" else backend
    on_gpu = all(tensor.is_cuda or (tensor.is_meta and _has_triton()) for tensor in tensors)
    return backend if backend == "triton" or (backend == "auto" and on_gpu) else None


def _resolve(backend: str) -> str:
    return current_backend() if check_choice("backend", backend, BACKENDS) == "auto" else backend


def _gpu_twin(name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module("torchbf.kernels.gpu"), name)


@functools.cache
def _guarded(name: str, reference: Callable[..., Any], device: torch.device, dtype: torch.dtype, backend: str) -> Guard:
    def fall_back(*arguments: Any) -> Any:
        with default_backend(backend):
            return reference(*arguments)

    def check(twin: Callable[..., Any], arguments: tuple[Any, ...], results: Any) -> None:
        with default_backend("torch"):
            self_test.check(name, reference, twin, arguments, results)

    checked = backend == "auto" and device.type == "cuda"
    return Guard(name, lambda: _gpu_twin(name), fall_back, check if checked else None)


def _have_one_precision(tensors: Sequence[Tensor]) -> bool:
    return len({tensor.dtype for tensor in tensors if tensor.is_complex()}) == 1


def is_bare_memory(tensor: Tensor) -> bool:
    """Whether a tensor is just memory: nothing differentiates, traces or transforms through it."""
    return not _is_tracing() and _is_untraced(tensor) and not (tensor.requires_grad and torch.is_grad_enabled())


def _is_tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _is_untraced(tensor: Tensor) -> bool:
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        and not torch._C._functorch.is_legacy_batchedtensor(tensor)
        and (forward_ad._current_level < 0 or forward_ad.unpack_dual(tensor).tangent is None)
    )


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _cpu_kernels() -> ModuleType | None:
    try:
        require_numba()
        return importlib.import_module("torchbf.kernels.cpu")
    except SwitchedOff as reason:  # the user's own choice, so no warning
        logging.getLogger("torchbf.kernels").warning("%s, so all work on the CPU takes plain torch operations", reason)
        return None
    except ImportError as error:
        warnings.warn(f"Numba is unavailable ({error}); using the slower torch path", stacklevel=4)
        return None
