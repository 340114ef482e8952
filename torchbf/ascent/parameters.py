"""The designs near a given one, as a vector of free real parameters for each sample."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbf.budget import PowerBudget
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional.linalg import identity_like, inverse_cholesky, solve_triangular
from torchbf.kinds import LinkKind
from torchbf.tensors import safe_sqrt, squared_magnitude, wide_real, widen

_RIDGE = 1e-4  # of a column's energy: coinciding columns must not ask for huge digital entries that cancel


class Neighbourhood:
    """Every vector is a design that keeps to the budget, and whose phases are those of free phase shifters.

    The parameters turn each phase shifter, lengthen each delay line, move the digital precoder in an orthonormal basis
    of the analog columns, back the power off, and move the digital combiner away from the MMSE one. They are scaled
    so that each matters about equally. Entries that are zero in the analog matrices stay zero, and so do switches.

    Args:
        centre: A flat batch, which the vector of zeros gives back at its own power with the MMSE combiner.
        turned: Whether the phase shifters of "precoder" and "combiner" may move.
        ends: The hardware of both, where it is known.
        kind: The kind of link.
        channel: The channels.
        power: Float64 ``(batch,)``.
        noise: Likewise.
        budget: What ``power`` bounds.
        backs_off: Whether a design may use less than the budget.
    """

    def __init__(
        self,
        centre: Design,
        turned: dict[str, bool],
        ends: dict[str, Frontend | None],
        kind: LinkKind,
        channel: Tensor,
        power: Tensor,
        noise: Tensor,
        budget: PowerBudget,
        backs_off: bool,
    ) -> None:
        self.centre, self.ends, self.kind, self.budget = centre, ends, kind, budget
        self.channel, self.power, self.noise = channel, power, noise
        digital, whitener = widen(centre.digital_precoder), _whitener(centre)
        white = digital if whitener is None else solve_triangular(whitener, digital, upper=True)
        self.white = (white * power.rsqrt()[:, None, None, None]).to(channel.dtype)
        subcarriers = digital.shape[1]
        self.shapes: dict[str, tuple[torch.Size, float]] = {"digital": (torch.view_as_real(self.white).shape[1:], 1.0)}
        for side, frontend in ends.items():
            analog, delays = getattr(centre, f"analog_{side}"), getattr(centre, f"{side}_delays")
            if analog is not None and turned[side]:
                shifters = analog.shape[-2] * (1 if frontend and frontend.wiring.is_disjoint else analog.shape[-1])
                self.shapes[f"analog_{side}"] = analog.shape[1:], math.sqrt(shifters / subcarriers)
            if delays is not None and frontend is not None:
                self.shapes[f"{side}_delays"] = delays.shape[1:], math.sqrt(delays.shape[1:].numel() / subcarriers) / 2
        if centre.digital_combiner is not None:
            self.shapes["combiner"] = torch.view_as_real(centre.digital_combiner.resolve_conj()).shape[1:], 1.0
        if backs_off:
            used = budget.used(centre) / power.unsqueeze(-1)
            self.backed_off = torch.where(used > 0, used.clamp(max=1).sqrt().acos(), 0.0)
            self.shapes["back_off"] = used.shape[1:], math.sqrt(used.shape[1] / subcarriers)

    def start(self, disturbance: float) -> Tensor:
        """A fixed irregular vector near zero. It lets a stream that is off come back, and leaves any saddle point."""
        sizes, device = [shape.numel() for shape, _ in self.shapes.values()], self.channel.device
        pattern = torch.arange(1, sum(sizes) + 1, dtype=wide_real(device), device=device).square().sin()
        pattern = pattern * (disturbance * math.sqrt(2 * self.white.shape[1] / sizes[0]))
        return pattern.to(self.channel.dtype.to_real()).repeat(len(self.channel), 1)

    def design(self, vector: Tensor, softness: float = 0.0) -> Design:
        """The design of ``(batch, parameters)``. A ``softness`` above 0 smooths the budget, which it then misses."""
        parts = vector.split([shape.numel() for shape, _ in self.shapes.values()], 1)
        moves = {
            name: part.unflatten(1, shape) * unit
            for (name, (shape, unit)), part in zip(self.shapes.items(), parts, strict=True)
        }
        stages: dict[str, Any] = {"digital_combiner": None}
        for side, frontend in self.ends.items():
            analog, lines = getattr(self.centre, f"analog_{side}"), f"{side}_delays"
            if (turn := moves.get(f"analog_{side}")) is not None:
                stages[f"analog_{side}"] = analog * torch.complex(turn.cos(), turn.sin())
            if frontend is not None and lines in moves:
                stages[lines] = frontend.wiring.nearest_delays(analog, getattr(self.centre, lines) + moves[lines])
        design, white = (
            replace(self.centre, **stages),
            self.white + torch.view_as_complex(moves["digital"].contiguous()),
        )
        whitener = _whitener(design)
        design = replace(design, digital_precoder=white if whitener is None else _times(whitener.to(white), white))
        shares = (self.backed_off + moves["back_off"]).cos() if "back_off" in moves else None
        design = self.budget.scale(design, self.power, softness, shares)
        if "combiner" not in moves:
            return design
        combiner = self.kind.mmse_combiner(self.channel, design, self.noise)
        sizes = safe_sqrt(squared_magnitude(combiner).sum(-2, keepdim=True))
        return replace(
            design, digital_combiner=combiner + sizes * torch.view_as_complex(moves["combiner"].contiguous())
        )


def _whitener(design: Design) -> Tensor | None:
    """The triangular factor that makes the analog precoder's columns nearly orthonormal, for each subcarrier or all."""
    if (analog := design.delayed_precoder) is None:
        return None
    gram = widen(analog.mH @ analog)
    energy = gram.detach().diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    return inverse_cholesky(gram + _RIDGE * torch.where(energy > 0, energy, 1.0) * identity_like(gram)).mH


def _times(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``. One matrix for the band meets all subcarriers in a single product."""
    return Design(left[:, 0], right).precoder if left.shape[1] == 1 else left @ right
