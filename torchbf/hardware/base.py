"""What the search asks of a kind of analog stage. The defaults are those of phase shifters alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, cast

from torch import Tensor

from torchbf.delay_lines import Band
from torchbf.frontend import Frontend, Wiring
from torchbf.functional.covariance import transmit_covariance
from torchbf.functional.descent import coordinate_descent
from torchbf.hardware.steps import climb, tabu_search
from torchbf.kinds.analog_rates import Objective
from torchbf.kinds.link import Link
from torchbf.kinds.schedule import Schedule
from torchbf.kinds.starts import QUICK_SWEEPS, Starter

SETTLE = Schedule(rounds=2, steps=10, first_step=0.6, last_step=0.1, momentum=0.7)
"""For hardware with so little freedom that the start decides most of the rate."""


class AnalogStage(Wiring):
    """A kind of analog stage: its :class:`~torchbf.frontend.Wiring`, and its start and step in the search."""

    rank: ClassVar[int] = 0
    """Of two ends, the one of the higher rank chooses the schedule."""
    starters: ClassVar[tuple[Starter, ...]] = ()
    """What the search also starts from if an end is of this kind."""

    @property
    def schedule(self) -> Schedule | None:
        """The main climb, with free phases. None leaves it to the kind of link."""
        return SETTLE if self.frontend.phase_bits else None

    @property
    def only_climbs(self) -> bool:
        """Whether a :meth:`step` is a climb of free phases on fixed wires and no more, so that a twin may take it."""
        inherited = type(self).step is AnalogStage.step and type(self).behind is AnalogStage.behind
        return inherited and self.extra is None and self.frontend.phase_bits is None

    def free(self) -> Frontend:
        """Plain phase shifters that reach every antenna that these chains can be connected to."""
        return self.plain()

    def start_links(self, link: Link) -> Iterator[Link]:
        """The links for each of which the transmitter tries a :meth:`start`."""
        yield link

    def keeps(self, beams: Tensor | None) -> Tensor | None:
        """The receiver's ``beams``, unless this transmitter's start will leave them pointing the wrong way."""
        return beams

    def start(self, objective: Objective, beams: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """An analog matrix and its delays, from good ``beams`` for the :meth:`free` hardware if there are any."""
        if beams is None:
            covariance = transmit_covariance(
                objective.view, 1 / self.free().num_phase_shifters(objective.view.shape[-1])
            )
            beams = coordinate_descent(covariance, self.free(), max_sweeps=QUICK_SWEEPS)
        return beams, None

    def behind(self, objective: Objective, delays: Tensor | None, band: Band) -> Objective:
        """The objective as a function of the phase shifters, while the rest of this stage is held."""
        return objective

    def step(
        self, objective: Objective, analog: Tensor, delays: Tensor | None, band: Band, schedule: Schedule, turn: int
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """This end's turn. Gives the best analog matrix and delays that it meets, and their rate."""
        objective = self.behind(objective, delays, band)
        if self.frontend.phase_bits is None:
            analog, rate = climb(objective, analog, self.frontend, schedule.step_sizes(turn), schedule.momentum)
        else:
            analog, rate = tabu_search(objective, analog, self.frontend, schedule.moves)
        return analog, delays, rate


def stage_of(frontend: Frontend) -> AnalogStage:
    """The object behind a front end."""
    return cast(AnalogStage, frontend.wiring)


class Ends(NamedTuple):
    """The hardware of a link. ``rx`` is None where there is no analog combiner."""

    tx: Frontend
    rx: Frontend | None

    @property
    def stages(self) -> list[AnalogStage]:
        """The objects behind the ends that exist."""
        return [stage_of(end) for end in self if end is not None]

    def map(self, change: Callable[[Frontend], Frontend]) -> Ends:
        """Both ends, changed alike."""
        return Ends(change(self.tx), self.rx and change(self.rx))

    def free(self) -> Ends:
        """At both ends, plain phase shifters that reach every antenna that the chains can be connected to."""
        return self.map(lambda end: stage_of(end).free())

    def nearest_delays(
        self, precoder: Tensor, combiner: Tensor | None, wanted: tuple[Tensor | None, Tensor | None] = (None, None)
    ) -> tuple[Tensor | None, Tensor | None]:
        """For each end, the delays that it can set that are nearest to ``wanted``, or to zero; None without lines."""
        at_rx = None if self.rx is None or combiner is None else self.rx.wiring.nearest_delays(combiner, wanted[1])
        return self.tx.wiring.nearest_delays(precoder, wanted[0]), at_rx
