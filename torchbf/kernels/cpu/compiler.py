"""How Numba compiles the kernels and their routines."""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import importlib.util
import re
from collections.abc import Callable, Iterator
from typing import Any, cast

import numba
from numba.core import codegen, compiler

from torchbf.kernels.cpu.cache import KernelCache
from torchbf.kernels.cpu.notice import announce_compilation

# NaN and Inf keep their meaning, because callers find bad input by them.
_njit: Any = functools.partial(
    cast(Any, numba.njit),
    nogil=True,
    error_model="numpy",
    fastmath={"contract", "reassoc", "nsz"},
    no_cfunc_wrapper=True,
)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, with a cache on disk."""
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
    dispatcher = _njit(function)
    cache = dispatcher._cache = KernelCache(function.__qualname__)
    load_or_compile = dispatcher.compile

    def specialise(signature: Any) -> Any:
        if cache.holds(signature):
            return load_or_compile(signature)
        announce_compilation()
        with cache.claim(signature), _without_collection():
            return load_or_compile(signature)

    dispatcher.compile = specialise
    return dispatcher


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return _njit(function, no_cpython_wrapper=True, _nrt=True, pipeline_class=_RoutineCompiler)


def in_place(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a :func:`routine` that neither makes an array nor gets one back from a call.

    It counts no references. Each count is an atomic operation, which costs as much as a small matrix product.
    """
    return _njit(function, no_cpython_wrapper=True, _nrt=False, pipeline_class=_RoutineCompiler)


@functools.cache
def _source_digest(module: str) -> str:
    """A digest of a module's source, and of that of the kernels' modules that it imports."""
    spec: Any = importlib.util.find_spec(module)
    source = spec.loader.get_source(module) or ""
    imports = re.findall(r"^from (torchbf\.kernels\.\S+) import", source, re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_source_digest, imports)]).encode()).hexdigest()[:12]


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Numba makes millions of objects that stay alive, and the garbage collector would visit them again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Unloaded:
    """The code generator, as seen by a library whose code is never loaded and so has no environment to set."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, *_: Any) -> None:
        """Each kernel that links the code has its own copy."""


class _RoutineLibrary(codegen.JITCodeLibrary):
    """Code that is only linked into kernels, and optimised there.

    Numba would optimise each routine and turn it into machine code, and do both again in every function above it.
    """

    @property
    def codegen(self) -> Any:
        return _Unloaded(self._codegen)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        """The kernel's module is optimised as a whole."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _RoutineCompiler(compiler.Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _RoutineLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)
