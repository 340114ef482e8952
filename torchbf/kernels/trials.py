"""The small cases on which the guard compares each GPU twin with its torch form."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchbf.frontend import Frontend
from torchbf.kernels.thresholds import RANK_TOLERANCE, WMMSE_ITERATIONS
from torchbf.tensors import no_autocast

Draw: TypeAlias = Callable[..., Tensor]
Cases: TypeAlias = Iterator[tuple[Any, ...]]


def compare(
    name: str, twin: Callable[..., Any], reference: Callable[..., Any], device: torch.device, dtype: torch.dtype
) -> None:
    """Raise unless the twin of the function ``name`` gives the results of ``reference`` on a device."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.complex64, device="cpu", generator=generator)

    cases, determined = _TRIALS[name]
    # TF32 leaves double precision alone. Coordinate descent works in it anyway, and loads by its input's precision.
    exact = dtype if name == "coordinate_descent" else torch.complex128
    with torch.no_grad(), no_autocast(device):
        for arguments in cases(draw):
            actual = determined(twin(*_moved(arguments, device, dtype)))
            expected = determined(reference(*_moved(arguments, device, exact)))
            for ours, theirs in zip(actual, expected, strict=True):
                if not (ours - theirs).abs().max() <= 1e-3 * theirs.abs().max():
                    raise ArithmeticError("it disagrees with the torch path")


def _moved(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    if isinstance(value, tuple):
        return tuple(_moved(member, device, dtype) for member in value)
    if isinstance(value, Tensor):
        return value.to(device, dtype if value.is_complex() else torch.float64)
    return value


def _gram(rows: Tensor) -> Tensor:
    return rows.mH @ rows


def _descents(draw: Draw) -> Cases:
    for frontend in (Frontend(3), Frontend(3, "partial", 2)):
        yield _gram(draw(2, 9, 7)), frontend, 2, 1e-4


def _factorisations(draw: Draw) -> Cases:
    for count, size in ((19, 3), (2, 7)):
        yield (_gram(draw(count, 2 * size, size)),)


def _bases(draw: Draw) -> Cases:
    source = draw(2, 7, 3)
    source[1, :, 2] = source[1, :, 0]
    yield source, draw(2).abs(), RANK_TOLERANCE


def _link(draw: Draw) -> tuple[Tensor, Tensor]:
    """A view with more subcarriers than one block, and an analog matrix whose columns coincide in one sample."""
    view, analog = draw(2, 9, 3, 7) / 2, draw(2, 7, 3).sgn()
    analog[1, :, 2] = analog[1, :, 0]
    return view, analog


def _rates(draw: Draw) -> Cases:
    yield *_link(draw), 2, False


def _backward_passes(draw: Draw) -> Cases:
    yield *_link(draw), draw(2).real, draw(2, 7, 3), 2


def _sum_rates(draw: Draw) -> Cases:
    yield *_link(draw), draw(2, 3).abs(), WMMSE_ITERATIONS, False


def _downlinks(draw: Draw) -> Cases:
    """Nearly parallel users on one subcarrier, where the second start wins."""
    columns = draw(1, 2, 4, 3) * 3
    columns[:, 1] = columns[:, 1, :, :1] + columns[:, 1] / 100
    yield _gram(columns), 1 + draw(1, 3).abs(), False, 1, 1e-5


def _problems(draw: Draw) -> Cases:
    view, analog = draw(1, 2, 3, 7), draw(1, 7, 3).sgn()
    for weights in (None, draw(1, 3).abs()):
        yield (view, weights, 2, WMMSE_ITERATIONS, False), analog


def _climbs(draw: Draw) -> Cases:
    return ((*problem, Frontend(3), (0.3, 0.2), 0.5) for problem in _problems(draw))


def _searches(draw: Draw) -> Cases:
    return ((*problem, Frontend(3, phase_bits=2), 2, 2) for problem in _problems(draw))


def _everything(results: Any) -> tuple[Tensor, ...]:
    return (results,) if isinstance(results, Tensor) else tuple(results)


def _eigenspaces(results: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
    values, vectors = results
    return values, ((vectors * values.unsqueeze(-2)).unsqueeze(-2) * vectors.conj().unsqueeze(-3)).sum(-1)


def _range(basis: Tensor) -> tuple[Tensor, ...]:
    return ((basis.unsqueeze(-2) * basis.conj().unsqueeze(-3)).sum(-1),)


_TRIALS: dict[str, tuple[Callable[[Draw], Cases], Callable[[Any], tuple[Tensor, ...]]]] = {
    "coordinate_descent": (_descents, _everything),
    "rate_gradient": (_rates, _everything),
    "rate_gradient_backward": (_backward_passes, _everything),
    "sum_rate_gradient": (_sum_rates, _everything),
    "best_wmmse_mixing": (_downlinks, _everything),
    "climb": (_climbs, _everything),
    "tabu_search": (_searches, _everything),
    "eigh": (_factorisations, _eigenspaces),
    "inverse_cholesky": (_factorisations, _everything),
    "orthonormal_basis": (_bases, _range),
}
"""For each twin, its cases, and the part of a result that does not depend on the routine."""
