"""The solver for an objective of one's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.ascent.goal import Goal, check_gain, names, objective_name
from torchbf.ascent.refine import Refinement
from torchbf.beamformer import _Checked
from torchbf.budget import any_budget
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import broadcast_weights, check_number, is_checked, warn_caller
from torchbf.design import Design
from torchbf.io.codebooks import beam_indices
from torchbf.kinds import KINDS, SINGLE_USER
from torchbf.kinds.feasibility import check_hardware
from torchbf.traits import Traits


class Maximize(_Checked):
    """Improve another beamformer's design on any differentiable objective, by autograd. Not differentiable itself.

        $max_{V, W} f(H, V, W, σ²)   subject to   ‖V[k]‖² ≤ P$

    $f$ is ``objective``, $H$ is the channel, $σ²$ is ``noise``, and $P$ is ``power``. The precoder $V[k]$ and the
    combiner $W[k]$ of each subcarrier $k$ keep to the hardware of ``base``. L-BFGS finds a local optimum.

    It searches the phases, the delays and the digital stages of both ends, and may use less than the power. It keeps
    the switches of dynamic subarrays, and beams from a codebook, as ``base`` set them. Quantised phases are either
    kept, or searched freely and then rounded, whichever ends higher. No sample ends below ``base``'s design, scaled
    down to the budget if need be, or up if the objective asks for full power. Nor does it end below zero forcing and
    the other closed forms behind the analog stages of that design.

    Args:
        objective: ``objective(channel, design, noise)`` gives one value for each sample of a flat batch; ``noise`` is
            float64 ``(batch,)``. It gets ``weights`` and ``power`` too if it names them.
        base: Any beamformer that knows the channel. It gives the first design, the kind of link and the hardware.
        effort: Trades time for value: the number of steps grows in proportion. 0 takes none.
        power_constraint: "subcarrier", "total", or "antenna", by which each antenna's mean power over the band is at
            most ``power / antennas``. None is that of ``base``.

    Examples:
        The best rate for the weakest user is one that both users share.

        >>> import torchbf
        >>> h = torchbf.IndependentUsers(torchbf.ClusteredChannel(8, 1, 2), 2).sample(1, seed=0)
        >>> base = torchbf.MultiUserHybrid(torchbf.Frontend(2))
        >>> fair = torchbf.Maximize(torchbf.objectives.MinRate(), base, effort=0.2)
        >>> first, second = torchbf.user_rates(h, fair(h))[0].tolist()
        >>> abs(first - second) < 0.05
        True
    """

    digital_scheme = "searched"

    def __init__(
        self,
        objective: nn.Module | Callable[..., Any],
        base: nn.Module,
        *,
        effort: float = 1.0,
        power_constraint: str | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(base, nn.Module):
            raise TypeError(f"base must be a beamformer, such as MultiUserHybrid(Frontend(4)), got {base!r}")
        if (traits := Traits(base)).sounding is not None:
            raise ValueError(
                f"Maximize evaluates its objective on the channel, which {traits.name} knows only from pilots"
            )
        self.objective, self.base = check_gain(objective), base
        self.has_budget_of_base = power_constraint is None
        self.effort = check_number("effort", effort, allow_zero=True)
        self.power_constraint = (traits.budget if power_constraint is None else any_budget(power_constraint)).name
        self.tx, self.rx, self.num_streams, self.needs_paths = (
            traits.tx,
            traits.rx,
            traits.num_streams,
            traits.needs_paths,
        )
        self.link_kind, self.backend = traits.likely_kind, getattr(base, "backend", "auto")
        multi_user = self.link_kind and self.link_kind != SINGLE_USER.name
        vars(self).update(multi_user=multi_user, sample_axes=len(KINDS[self.link_kind or SINGLE_USER.name].axes))

    @property
    def beam_codebooks(self) -> dict[str, Any]:
        """The codebooks of ``base``, if it has any."""
        return Traits(self.base).codebooks

    def check_sizes(self, rx: int, tx: int) -> None:
        Traits(self.base).check_sizes(rx, tx)

    def forward(
        self,
        channel: Channel,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        *,
        start: Design | None = None,
    ) -> Design:
        """Design the link, from what ``base`` takes. ``start`` is a further design to climb from."""
        flat, power, noise = self._prepare(channel, power, noise)
        batch = channel.shape[: -self.sample_axes]
        users = KINDS[self.link_kind].num_users(channel.shape) if self.link_kind else None
        if users is not None:
            if weights is not None and not names(self.objective, "weights"):
                warn_caller(
                    f"the objective {objective_name(self.objective)} takes no weights, so it does not heed them"
                )
            weights = broadcast_weights(weights, (*batch, users), channel.device).reshape(-1, users)
        elif weights is not None:
            raise ValueError(
                f"weights are for several users, but {type(self.base).__name__} is not a multi-user beamformer"
            )
        if start is not None and (not isinstance(start, Design) or start.batch_shape != batch):
            raise ValueError(f"start must be a Design for the batch {tuple(batch)}")
        with self._solving(channel):
            warm = None if start is None else start.reshape_batch((len(flat),)).to(channel.device, channel.dtype)
            return self._finish(self.solve(flat, power, noise, weights, warm), channel)

    @torch.no_grad()
    def solve(
        self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor | None = None, warm: Design | None = None
    ) -> Design:
        """The design for a checked, flat batch."""
        traits = Traits(self.base)

        def base(priorities: Tensor | None = weights) -> Design:
            options = {"weights": priorities} if priorities is not None and traits.takes("weights") else {}
            return self.base(channel, power, noise, **options)

        starts = [base(), *([] if warm is None else [warm])]
        starts += getattr(self.objective, "starts", lambda *_: ())(base, dense(channel), power, noise, weights)
        name = self.link_kind or starts[0].kind
        for start in starts[1:]:
            if (given := _shapes(start)) != (own := _shapes(starts[0])):
                raise ValueError(f"a start has {given}, but {traits.name} gives {own}")
            if is_checked(start.digital_precoder):
                check_hardware(traits, start)
                if traits.codebooks:
                    beam_indices(self, start)  # refuses other beams
        if not len(channel):
            return starts[0]
        # Lightning validates in inference mode, whose tensors autograd cannot save.
        with torch.inference_mode(False), torch.no_grad():
            terms: list[Any] = [x if x is None else x.detach().clone() for x in (dense(channel), power, noise, weights)]
            starts = [replace(start.to(channel.dtype).map(torch.clone), kind=name) for start in starts]
            ends, kind = {"precoder": self.tx, "combiner": self.rx}, KINDS[name or SINGLE_USER.name]
            budget = any_budget(self.power_constraint)
            limits = traits.has_quantised_phases, bool(traits.codebooks), getattr(self.objective, "full_power", False)
            return Refinement(Goal(self.objective, *terms), kind, ends, budget, self.effort, *limits).run(starts)

    def extra_repr(self) -> str:
        function = "" if isinstance(self.objective, nn.Module) else f"objective={objective_name(self.objective)}, "
        return f"{function}effort={self.effort}, power_constraint={self.power_constraint!r}"


def _shapes(design: Design) -> str:
    return ", ".join(f"{name} {tuple(stage.shape)}" for name, stage in design.stages().items())
