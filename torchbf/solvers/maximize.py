"""The solver for an objective of one's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.arguments import constructor_arguments
from torchbf.ascent.goal import Goal, check_gain, names, objective_name
from torchbf.ascent.refine import Refinement
from torchbf.beamformer import _Checked
from torchbf.budget import any_budget
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import broadcast_weights, check_number, is_checked, warn_caller
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.io.codebooks import beam_indices
from torchbf.kinds import KINDS, SINGLE_USER
from torchbf.kinds.feasibility import check_hardware
from torchbf.traits import Traits, keywords_of, traits_of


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
    _wrapped, _keeps_parts = ("base",), True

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
        if (traits := traits_of(base)).sounding is not None:
            raise ValueError(
                f"Maximize evaluates its objective on the channel, which {traits.name} knows only from pilots"
            )
        self.objective, self.base = check_gain(objective), base
        self.has_budget_of_base = power_constraint is None
        self.effort = check_number("effort", effort, allow_zero=True)
        self.power_constraint = (traits.budget if power_constraint is None else any_budget(power_constraint)).name
        self.tx, self.rx, self.num_streams = traits.tx, traits.rx, traits.num_streams
        self.needs_paths, self.link_kind = traits.needs_paths, traits.likely_kind
        self.backend = getattr(base, "backend", "auto")
        multi_user = self.link_kind and self.link_kind != SINGLE_USER.name
        vars(self).update(multi_user=multi_user, sample_axes=len(KINDS[self.link_kind or SINGLE_USER.name].axes))

    def _traits(self) -> Traits:
        return replace(
            traits_of(self.base),
            name=type(self).__name__,
            keywords=keywords_of(self),
            kind=self.link_kind,
            budget=any_budget(self.power_constraint),
            digital_scheme=self.digital_scheme,
            digital_options={},
            refine_digital=self._refine_digital,
        )

    def _arguments(self) -> dict[str, Any]:
        """A power constraint that was left to the base follows the base when that changes."""
        return constructor_arguments(self) | ({"power_constraint": None} if self.has_budget_of_base else {})

    @property
    def beam_codebooks(self) -> dict[str, Any]:
        """The codebooks of ``base``, if it has any."""
        return dict(traits_of(self.base).codebooks)

    def check_sizes(self, rx: int, tx: int) -> None:
        traits_of(self.base).check_sizes(rx, tx)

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
        traits = traits_of(self.base)

        def base(priorities: Tensor | None = weights) -> Design:
            options = {"weights": priorities} if priorities is not None and "weights" in traits.keywords else {}
            return self.base(channel, power, noise, **options)

        starts = [base(), *([] if warm is None else [warm])]
        starts += getattr(self.objective, "starts", lambda *_: ())(base, dense(channel), power, noise, weights)
        for start in starts[1:]:
            if (given := _shapes(start)) != (own := _shapes(starts[0])):
                raise ValueError(f"a start has {given}, but {traits.name} gives {own}")
            if is_checked(start.digital_precoder):
                check_hardware(traits, start)
                if traits.codebooks:
                    beam_indices(self, start)  # refuses other beams
        if not len(channel):
            return starts[0]
        ends = {"precoder": self.tx, "combiner": self.rx}
        return self._refine(starts, Goal(self.objective, channel, power, noise, weights), ends, bool(traits.codebooks))

    def _refine_digital(self, design: Design, channel: Tensor, power: Tensor, noise: Tensor, weights: Any) -> Design:
        """The search with the analog stages held. The delays of hardware that it is not told of stay too."""
        goal = Goal(self.objective, channel, power, noise, weights)
        with self._solving(channel):
            return self._refine([design], goal, {"precoder": None, "combiner": None}, keeps_phases=True)

    def _refine(self, starts: list[Design], goal: Goal, ends: dict[str, Frontend | None], keeps_phases: bool) -> Design:
        name = self.link_kind or starts[0].kind
        # Lightning validates in inference mode, whose tensors autograd cannot save.
        with torch.inference_mode(False), torch.no_grad():
            search = Refinement(
                goal.cloned(),
                KINDS[name or SINGLE_USER.name],
                ends,
                any_budget(self.power_constraint),
                self.effort,
                may_be_quantised=traits_of(self.base).has_quantised_phases,
                keeps_phases=keeps_phases,
                full_power=getattr(self.objective, "full_power", False),
            )
            return search.run([replace(start.to(goal.channel.dtype).map(torch.clone), kind=name) for start in starts])

    def extra_repr(self) -> str:
        function = "" if isinstance(self.objective, nn.Module) else f"objective={objective_name(self.objective)}, "
        return f"{function}effort={self.effort}, power_constraint={self.power_constraint!r}"


def _shapes(design: Design) -> str:
    return ", ".join(f"{name} {tuple(stage.shape)}" for name, stage in design.stages().items())
