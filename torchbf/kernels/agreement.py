"""Whether a twin's results are those of its torch form, as far as rounding lets anyone tell."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from torchbf.tensors import no_autocast

Arguments: TypeAlias = tuple[Any, ...]

SAMPLES = 3
"""Of a batch: the first, the strongest and the last."""

_CPU = torch.device("cpu")
_TOLERANCES = {torch.complex64: 1e-3, torch.complex128: 1e-6}
_OTHER_OPTIMUM = 0.02  # the share of its objective by which a long search may end below torch's
_JITTERS, _JITTER_EPSILONS, _JITTER_MARGIN = 6, 8, 4


class Part(NamedTuple):
    """Something that a result determines, whichever routine found it. The first axis is that of the samples."""

    value: Tensor
    scale: Tensor | None = None  # what an error is a share of; by default the sample's largest entry
    searched: bool = False  # the objective that a search has reached


def every_entry(reference: Callable[..., Any], arguments: Arguments, results: Any) -> list[Part]:
    """The parts of results that are unique."""
    return [Part(result) for result in tree_leaves(results)]


@dataclass(frozen=True)
class Comparison:
    """How to compare a function's results.

    Attributes:
        axes: For each tensor among the arguments, or None in the place of one, the axes that make one sample.
        parts: Gets the torch form, the arguments and the results.
        hermitian: Whether the first argument is a Hermitian matrix.
        widened: Whether the torch form may work on the arguments in double precision.
    """

    axes: Sequence[int]
    parts: Callable[[Callable[..., Any], Arguments, Any], list[Part]] = every_entry
    hermitian: bool = False
    widened: bool = True


class Agreement(NamedTuple):
    """The largest relative error, and whether rounding explains it."""

    error: float
    holds: bool


def compare(
    how: Comparison, reference: Callable[..., Any], arguments: Arguments, results: Any, *, long_search: bool = False
) -> Agreement:
    """Compare a few samples of ``results`` with what ``reference`` gives on the CPU, where TF32 rounds nothing.

    An error beyond the tolerance is still put down to rounding if torch's own result moves as far when the last bits
    of the input change. A ``long_search`` may also end at another local optimum, but not at a much worse one.
    """
    with torch.no_grad(), no_autocast(_CPU):
        dtype = tree_leaves(arguments)[0].dtype
        arguments, results = _few_samples(how, arguments, results)
        if not len(tree_leaves(results)[0]):
            return Agreement(0.0, True)

        def parts(found: Any) -> list[Part]:
            return how.parts(reference, arguments, tree_map_only(Tensor, _double, found))

        expected = parts(reference(*arguments))
        errors = _errors(parts(results), expected, long_search)
        leeway = [_OTHER_OPTIMUM if long_search and part.searched else _TOLERANCES[dtype] for part in expected]
        allowed = torch.tensor(leeway, dtype=torch.float64, device=_CPU).unsqueeze(-1)
        spread, generator = torch.zeros_like(errors), torch.Generator().manual_seed(0)
        for _ in range(_JITTERS):
            if (errors <= allowed + _JITTER_MARGIN * spread).all():
                break
            moved = reference(*_jittered(how, arguments, torch.finfo(dtype).eps, generator))
            spread = spread.maximum(_errors(parts(moved), expected, False))
        return Agreement(errors.max().item(), bool((errors <= allowed + _JITTER_MARGIN * spread).all()))


def map_tensors(how: Comparison, arguments: Arguments, change: Callable[[Tensor, int], Tensor]) -> Arguments:
    """The arguments, with ``change(tensor, its axes)`` in the place of each tensor."""
    leaves, structure = tree_flatten(arguments)
    places = [place for place, leaf in enumerate(leaves) if leaf is None or isinstance(leaf, Tensor)]
    for place, axes in zip(places, how.axes, strict=True):
        if leaves[place] is not None:
            leaves[place] = change(leaves[place], axes)
    return tree_unflatten(leaves, structure)


def _few_samples(how: Comparison, arguments: Arguments, results: Any) -> tuple[Arguments, Any]:
    """Copies on the CPU, with one batch axis. Samples whose first argument is not finite are left out."""
    shapes = tree_leaves(map_tensors(how, arguments, lambda x, axes: x.new_empty((*x.shape[: x.ndim - axes], 0))))
    batch = torch.broadcast_shapes(*(x.shape[:-1] for x in shapes if isinstance(x, Tensor)))
    norms = torch.linalg.vector_norm(tree_leaves(arguments)[0], dim=tuple(range(-how.axes[0], 0)))
    norms = norms.cpu().expand(batch).flatten()
    finite = norms.isfinite().nonzero().flatten()
    chosen = finite[[0, int(norms[finite].argmax()), -1]].unique() if len(finite) else finite
    index = torch.unravel_index(chosen, (1, *batch))

    def pick(tensor: Tensor, axes: int) -> Tensor:
        return tensor.detach().expand(1, *batch, *tensor.shape[tensor.ndim - axes :])[index].cpu()

    arguments = map_tensors(how, arguments, lambda x, axes: _double(pick(x, axes)) if how.widened else pick(x, axes))
    return arguments, tree_map_only(Tensor, lambda x: pick(x, x.ndim - len(batch)), results)


def _double(tensor: Tensor) -> Tensor:
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def _errors(actual: list[Part], expected: list[Part], higher_is_right: bool) -> Tensor:
    """``(parts, samples)``. Where torch has no finite result, nothing is an error."""
    errors = []
    for ours, theirs in zip(actual, expected, strict=True):
        gap, size = theirs.value - ours.value, _largest(theirs.value)
        error = _largest(gap.clamp(min=0) if higher_is_right and theirs.searched else gap)
        share = torch.where(error == 0, 0.0, error / (size if theirs.scale is None else theirs.scale))
        errors.append(torch.where(size.isfinite(), share.nan_to_num(math.inf, math.inf), 0.0))
    return torch.stack(errors)


def _largest(value: Tensor) -> Tensor:
    return value.abs().reshape(len(value), -1).amax(-1)


def _jittered(how: Comparison, arguments: Arguments, epsilon: float, generator: torch.Generator) -> Arguments:
    def jitter(tensor: Tensor, axes: int) -> Tensor:
        if not tensor.is_complex():
            return tensor
        noise = torch.randn(tensor.shape, dtype=tensor.dtype, device=_CPU, generator=generator)
        return tensor * (1 + _JITTER_EPSILONS * epsilon * ((noise + noise.mH) / 2 if how.hermitian else noise))

    return map_tensors(how, arguments, jitter)
