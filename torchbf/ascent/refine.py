"""Improving designs on any differentiable objective."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbf.ascent.closed_forms import closed_forms
from torchbf.ascent.goal import Goal, objective_name
from torchbf.ascent.parameters import Neighbourhood
from torchbf.ascent.quasi_newton import maximize
from torchbf.budget import PowerBudget
from torchbf.channels.multipath import dense
from torchbf.checks import describe_sample, first_index, unchecked
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.kinds import LinkKind
from torchbf.tensors import has_values, none_left

_PASSES = ((0.1, 60), (0.02, 110), (0.003, 110))  # the softness of any minimum or maximum, and the steps at effort 1
_DISTURBANCE = 0.05
_WIDE_DISTURBANCE = 0.2  # from the smaller one, some samples slide back to a flat, symmetric saddle
_BACKED_OFF = 0.9  # of the budget, on the subcarriers that are served
_ROUNDING = 1e-7  # of the value; a smaller gain does not unseat a design


@dataclass(frozen=True, eq=False)
class Refinement:
    """The search of ``Maximize`` on a flat batch. It needs autograd, and tensors that autograd may save.

    Attributes:
        goal: The objective and the channels.
        kind: The kind of link.
        ends: The hardware of the "precoder" and of the "combiner", where it is known.
        budget: What the power bounds.
        effort: Scales the number of steps.
        may_be_quantised: Whether an end of unknown hardware may have quantised phases, which must then stay.
        keeps_phases: Whether all phases must stay, as those of a codebook's beams do.
        full_power: Whether every design must use the budget up.
    """

    goal: Goal
    kind: LinkKind
    ends: dict[str, Frontend | None]
    budget: PowerBudget
    effort: float
    may_be_quantised: bool = False
    keeps_phases: bool = False
    full_power: bool = False

    def run(self, starts: Sequence[Design]) -> Design:
        """The best design that is met, the ``starts`` and the closed forms included once they keep to the budget."""
        starts = [self._within_budget(start) for start in starts]
        self.goal.checked(starts[0], "at the start")
        free = {side: end is not None or not self.may_be_quantised for side, end in self.ends.items()}
        free = dict.fromkeys(free, False) if self.keeps_phases else free
        settable = {side: free[side] and (end is None or end.phase_bits is None) for side, end in self.ends.items()}
        with unchecked():
            found = [*starts, *self._passes(starts, settable, _DISTURBANCE)] if self.effort else starts
            if self.effort and settable != free:
                # Rounding free phases can lose more than they gained, so the start's own were tried first.
                rounded = self._rounded(self._passes(starts, free, _DISTURBANCE)[-1])
                found = [*found, *self._passes([rounded], settable, 0.0)]
            best = self._best(found)
            if self.effort and not self.full_power:
                best = self._or_from_full_power(best, starts, settable)
            return self._or_from_closed_form(best, starts[0], settable)

    def _or_from_full_power(self, best: Design, starts: Sequence[Design], turned: dict[str, bool]) -> Design:
        """Samples that have backed off climb again, at full power until the last pass.

        Backing off is the quickest cure for distortion or leakage, and then hides the beams that would avoid them.
        """
        used = self.budget.used(best)
        backed_off = used.sum(-1) < _BACKED_OFF * self.goal.power * (used > 0).sum(-1)
        if none_left(backed_off):
            return best
        held = replace(self, full_power=True)._passes(starts, turned, _WIDE_DISTURBANCE, _PASSES[:-1])
        found = [best, *held, *self._passes(held[-1:], turned, _DISTURBANCE, _PASSES[-1:])]
        return Design.chosen([best, self._best(found)], backed_off.long())

    def _or_from_closed_form(self, best: Design, start: Design, turned: dict[str, bool]) -> Design:
        """Samples that a closed form beats climb from that. At a high SNR, nulls are too narrow to be searched for."""
        forms = [self._within_budget(form) for form in closed_forms(start, self.goal, self.kind, self.budget)]
        if not forms or none_left(beaten := self._choice([best, floor := self._best(forms)]) > 0):
            return best
        found = [floor, *(self._passes([floor], turned, 0.0, _PASSES[-1:]) if self.effort else [])]
        return Design.chosen([best, self._best(found)], beaten.long())

    def _within_budget(self, design: Design) -> Design:
        """Scaled down if need be; or scaled to the budget, if that must be used up, even where it sends nothing."""
        if not self.full_power:
            return self.budget.limit(design, self.goal.power)
        digital, silent = design.digital_precoder, self.budget.used(design) == 0
        angles = torch.arange(digital.shape[-2:].numel(), device=digital.device).to(digital.dtype.to_real()).square()
        digital = torch.where(silent[..., None, None], (1j * angles).exp().view(digital.shape[-2:]), digital)
        return self.budget.scale(replace(design, digital_precoder=digital), self.goal.power)

    def _passes(
        self,
        starts: Sequence[Design],
        turned: dict[str, bool],
        disturbance: float,
        passes: Sequence[tuple[float, int]] = _PASSES,
    ) -> list[Design]:
        """The outcome of each pass. All starts get the first, and each sample goes on from its best."""
        outcomes = []
        for softness, steps in passes:
            outcomes.append(self._best([self._climb(start, turned, disturbance, softness, steps) for start in starts]))
            starts, disturbance = outcomes[-1:], 0.0
        return outcomes

    def _climb(self, start: Design, turned: dict[str, bool], disturbance: float, softness: float, steps: int) -> Design:
        goal = self.goal
        near = Neighbourhood(
            start,
            turned,
            self.ends,
            self.kind,
            dense(goal.channel),
            goal.power,
            goal.noise,
            self.budget,
            not self.full_power,
        )
        evaluate, first = functools.partial(self._evaluate, near, softness), near.start(disturbance)
        if disturbance and has_values(first) and not (sound := evaluate(first)[1].isfinite().all(-1)).all():
            raise ValueError(
                f"the gradient of the objective {objective_name(goal.objective)} is not finite at the start"
                f"{describe_sample(first_index(~sound))}; a blocked user has a rate of 0, so add a small number before "
                "a root, a logarithm or a division"
            )
        return near.design(maximize(evaluate, first, math.ceil(steps * self.effort)))

    @torch.enable_grad()
    def _evaluate(self, near: Neighbourhood, softness: float, vector: Tensor) -> tuple[Tensor, Tensor]:
        vector, name = vector.detach().requires_grad_(), objective_name(self.goal.objective)
        try:
            value = self.goal(near.design(vector, softness), softness)
        except RuntimeError as error:
            if "Inference tensors" not in str(error):
                raise
            raise ValueError(f"the objective {name} holds a tensor from inference mode; make it outside") from error
        (gradient,) = torch.autograd.grad(value.sum(), vector, allow_unused=True) if value.requires_grad else [None]
        if gradient is None:
            raise ValueError(
                f"the objective {name} has no gradient by the design; compute it with torch's operations, "
                "without detach, item or NumPy"
            )
        return value.detach(), gradient

    def _rounded(self, design: Design) -> Design:
        named = {f"analog_{side}": end for side, end in self.ends.items() if end is not None}
        return replace(design, **{name: end.wiring.project(getattr(design, name)) for name, end in named.items()})  # type: ignore[arg-type]

    def _best(self, designs: Sequence[Design]) -> Design:
        """For each sample, the first of the designs with the highest true value."""
        return designs[0] if len(designs) == 1 else Design.chosen(designs, self._choice(designs))

    def _choice(self, designs: Sequence[Design]) -> Tensor:
        values = torch.stack([self.goal(design) for design in designs]).nan_to_num(-math.inf, -math.inf, -math.inf)
        top = values.amax(0)
        return (values >= top - _ROUNDING * top.abs()).to(torch.uint8).argmax(0)
