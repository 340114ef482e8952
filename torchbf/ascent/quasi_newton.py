"""L-BFGS for a batch of separate problems, with one evaluation a step and no branch on any value."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbf.functional.linalg import solve_triangular
from torchbf.tensors import none_left, widen

_PAIRS = 12
_FIRST_STEP = 0.05  # the length of a step of which no curvature is known yet; the parameters are of order 1
_LONGEST_STEP = 2.0
_SHORTENING = 0.25
_STEPS_BETWEEN_WAITS = 25
_SETTLED = 1e-6  # of the gain so far; a sample that gains less between two waits stops


class _Curvature:
    """The last steps and the changes of the gradient, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

    def __init__(self, gradient: Tensor) -> None:
        self.pairs = gradient.new_zeros(len(gradient), 2 * _PAIRS, gradient.shape[1])  # the steps, then the changes
        self.products = widen(gradient.new_zeros(len(gradient), 2 * _PAIRS, _PAIRS))  # of those with the changes
        self.scale, self.count = _over(_FIRST_STEP, widen(gradient).norm(dim=-1, keepdim=True)), 0

    def remember(self, step: Tensor, change: Tensor) -> None:
        """Replace the oldest pair. One that shows no downward bend is stored as zeros, which have no effect."""
        bend, size = (step * change).sum(-1, keepdim=True), change.square().sum(-1, keepdim=True)
        usable, slot = bend > 1e-6 * size.sqrt() * step.norm(dim=-1, keepdim=True), self.count % _PAIRS
        self.pairs[:, slot], self.pairs[:, _PAIRS + slot] = (torch.where(usable, x, 0.0) for x in (step, change))
        column = widen(self.pairs[:, _PAIRS + slot, None] @ self.pairs.mT)[:, 0]
        self.products[:, :, slot], self.products[:, _PAIRS + slot] = column, column[:, _PAIRS:]
        self.scale, self.count = torch.where(usable, _over(bend, size), self.scale), self.count + 1

    def direction(self, gradient: Tensor) -> Tensor:
        """The gradient, divided by the curvature."""
        oldest = self.count % _PAIRS
        mixed, changes = self.products.unflatten(1, (2, _PAIRS)).roll((-oldest, -oldest), (2, 3)).unbind(1)
        seen = widen(gradient.unsqueeze(1) @ self.pairs.mT).view(-1, 2, _PAIRS, 1).roll(-oldest, 2)
        bends, scale = mixed.diagonal(dim1=1, dim2=2), self.scale.unsqueeze(-1)
        triangle = mixed.triu() + torch.diag_embed(bends == 0)
        inner = solve_triangular(triangle, seen[:, 0], upper=True)
        outer = bends.unsqueeze(-1) * inner + scale * (changes @ inner - seen[:, 1])
        shares = torch.stack([solve_triangular(triangle.mT, outer, upper=False), -scale * inner], 1).roll(oldest, 2)
        return (shares.flatten(1).unsqueeze(1).to(gradient) @ self.pairs)[:, 0] + self.scale.to(gradient) * gradient


def maximize(evaluate: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, steps: int) -> Tensor:
    """Climb from ``start``, ``(batch, parameters)``. ``evaluate`` gives each sample's value and its gradient.

    A step that does not gain, or that leads to NaN, is taken back and tried shorter.
    """
    point, (value, gradient) = start, evaluate(start)
    gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    # The objective's unit drops out here, so that single precision holds the squares of its gradients.
    unit = _over(1.0, gradient.abs().amax(-1, keepdim=True))
    gradient = gradient * unit
    curvature, length = _Curvature(gradient), torch.ones_like(unit)
    first, earlier, active = value, value, torch.ones_like(value, dtype=torch.bool)
    for number in range(1, steps + 1):
        step = curvature.direction(gradient)
        step = step * (length * _over(_LONGEST_STEP, step.norm(dim=-1, keepdim=True)).clamp(max=1))
        tried, slope = evaluate(point + step)
        slope = slope * unit
        sound = active & (tried + slope.sum(-1)).isfinite()
        curvature.remember(step, torch.where(sound.unsqueeze(-1), gradient - slope, 0.0))
        gains = sound & (tried > value)
        taken = gains.unsqueeze(-1)
        point, gradient = torch.where(taken, point + step, point), torch.where(taken, slope, gradient)
        value, length = torch.where(gains, tried, value), torch.where(taken, 1.0, length * _SHORTENING)
        if number % _STEPS_BETWEEN_WAITS == 0 and number < steps:
            active, earlier = active & (value - earlier > _SETTLED * (value - first)), value
            if none_left(active):
                break
    return point


def _over(top: float | Tensor, bottom: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0.0)
