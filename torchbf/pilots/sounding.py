"""The pilot frames, and the analog matrices through which they are heard."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.arguments import Adjustable
from torchbf.channels.multipath import Channel
from torchbf.checks import broadcast_positive, check_choice, check_count
from torchbf.frontend import Frontend, check_frontend
from torchbf.functional.codebooks import ARGUMENTS, Codebook, DftCodebook, chain_beams, switches_off
from torchbf.functional.phases import project_analog
from torchbf.functional.products import effective_channel
from torchbf.functional.sounding import Generators, Measurements, add_pilot_noise, pilot_beams
from torchbf.io.codebooks import as_codebook
from torchbf.memory import check_array
from torchbf.pilots.patterns import random_phases, spread_phases, swept_beams

PATTERNS = ("random", "codebook")

_PHASE_UNIT = 5.0  # radians in a stored unit, so that a learning rate that suits weights also moves the phases


class Sounding(nn.Module, Adjustable):
    """Uplink pilots in time division, which the base station hears through another analog matrix in each frame.

    Frame ``l`` shows ``(H[k] + N[k, l]) @ matrices[l]``, where the entries of ``N`` are
    ``CN(0, noise / pilot power)``. Within a frame the users, or the antennas of a fully digital receiver, send in turn,
    so their pilots are orthogonal. A hybrid receiver sends from each chain in turn, and ``H[k]`` then stands for
    ``Cᴴ H[k]``, where ``C`` is ``rx_matrices[l]`` with columns of norm 1.

    Args:
        frames: Pilot frames before the analog stage is chosen.
        frontend: The base station's hardware.
        antennas: The base station's antennas.
        pattern: "random" phases, or a "codebook" of DFT beams that are spread over all directions. Frames beyond
            the orthogonal DFT add beams between its own. With a hybrid receiver each frame adds the pair of settings
            that lies farthest from those before it.
        learned: Train the phases, starting from ``pattern``.
        rx: The hardware of a single hybrid receiver.
        rx_antennas: Its antennas.
        seed: Decides the random phases.
        codebook: Sound these beams instead of a ``pattern``: a complex ``(antennas, beams)`` matrix, a file that holds
            it, a mapping of ``load_codebook``'s arguments, or a ``DftCodebook``. Fully connected chains share the beams
            out, and each subarray passes through all that differ on its antennas. Fewer frames take beams from all over
            the codebook, and more repeat them. Elements that a beam has at zero stay off.
        rx_codebook: The same for a hybrid receiver. If only one end has a codebook, the other has the orthogonal DFT.
    """

    def __init__(
        self,
        frames: int,
        frontend: Frontend,
        antennas: int,
        pattern: str = "random",
        learned: bool = False,
        rx: Frontend | None = None,
        rx_antennas: int | None = None,
        seed: int = 0,
        *,
        codebook: DftCodebook | str | Tensor | dict[str, Any] | None = None,
        rx_codebook: DftCodebook | str | Tensor | dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.frames, self.antennas = check_count("frames", frames), check_count("antennas", antennas)
        self.frontend, self.pattern = check_frontend("frontend", frontend), check_choice("pattern", pattern, PATTERNS)
        self.learned, self.seed = learned, check_count("seed", seed, minimum=0)
        self.rx, self.rx_antennas = rx, rx_antennas
        if (rx is None) != (rx_antennas is None):
            raise ValueError("rx and rx_antennas describe a hybrid receiver, so give both or neither")
        frontend.check_antennas(antennas)
        frontend.check_plain("a pilot-limited beamformer", "tx")
        ends = [(frontend, antennas)]
        if rx is not None and rx_antennas is not None:
            check_frontend("rx", rx).check_antennas(check_count("rx_antennas", rx_antennas), "rx")
            rx.check_plain("a pilot-limited beamformer", "rx")
            ends.append((rx, rx_antennas))
        for hardware, count in ends:
            check_array("the sounding", (frames, count, hardware.rf_chains), "pilot frames, antennas, chains", 16)
        self.codebook = as_codebook("codebook", codebook, frontend)
        self.rx_codebook = as_codebook("rx_codebook", rx_codebook, rx)
        if rx_codebook is not None and rx is None:
            raise ValueError("rx_codebook needs a hybrid receiver, but rx is None")
        if codebooks := self.codebooks:
            self.pattern, pairs = "codebook", zip(codebooks.items(), ends, strict=True)
            beams = [chain_beams(ARGUMENTS[end], own, *hardware) for (end, own), hardware in pairs]
            swept = swept_beams(frames, beams, [end for end, _ in ends])
            phases = [matrices.angle() for matrices in swept]
            for name, own, matrices in zip(("on", "rx_on"), codebooks.values(), swept, strict=False):
                if switches_off(own):
                    self.register_buffer(name, matrices != 0, persistent=False)
        else:
            phases = random_phases(frames, ends, seed) if pattern == "random" else spread_phases(frames, ends)
        self.phases: Tensor
        self.rx_phases: Tensor
        for name, angles in zip(("phases", "rx_phases"), phases, strict=False):
            stored = (angles / _PHASE_UNIT).float()
            if learned:
                self.register_parameter(name, nn.Parameter(stored))
            else:
                self.register_buffer(name, stored)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A stored sounding that names no codebooks has none."""
        super().__setstate__({"codebook": None, "rx_codebook": None, **state})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Stored phases must not replace the beams of a codebook that this sounding goes on naming."""
        for name, own in self.named_buffers() if self.codebooks else ():
            stored = state_dict.get(prefix + name, own)
            if stored.shape == own.shape and not torch.allclose(stored.to(own), own, atol=1e-5):
                raise ValueError("the stored weights were made with other pilot beams than this sounding's codebook")
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    @property
    def codebooks(self) -> dict[str, Codebook]:
        """The codebook of each hybrid end, "tx" and "rx". It is empty if neither was given one."""
        if self.codebook is None and self.rx_codebook is None:
            return {}
        return {"tx": self.codebook} | ({} if self.rx is None else {"rx": self.rx_codebook})

    @property
    def matrices(self) -> Tensor:
        """The base station's analog matrices, ``(frames, antennas, chains)``, which its front end can set."""
        return self._analog("", self.phases, self.frontend)

    @property
    def rx_matrices(self) -> Tensor | None:
        """A hybrid receiver's analog matrices, ``(frames, rx_antennas, rx chains)``, or None."""
        return None if self.rx is None else self._analog("rx_", self.rx_phases, self.rx)

    def symbols(self, rows: int) -> int:
        """The OFDM symbols that pilots take on a channel with so many rows, with the frame for the digital stage."""
        return (self.frames + 1) * (rows if self.rx is None else self.rx.rf_chains)

    def check_sizes(self, rx: int, tx: int) -> None:
        """Raise unless this sounding is for a channel with ``rx`` rows and ``tx`` columns."""
        self.frontend.check_antennas(tx, "tx")
        for end, own, given in (("tx", self.antennas, tx), ("rx", self.rx_antennas, rx)):
            if own not in (None, given):
                raise ValueError(f"the sounding is for {own} {end} antennas, but the channel has {given}")

    def forward(self, channel: Channel, noise: float | Tensor, generator: Generators = None) -> Measurements:
        """Sound a flat batch.

        Args:
            channel: ``(batch, subcarriers, rows, antennas)``, or a Multipath.
            noise: The noise variance divided by the pilot power: a float or ``(batch,)``.
            generator: For the noise: one generator, a list with one for each sample, or None.
        """
        if channel.ndim != 4:
            raise ValueError(f"channel must be (batch, subcarriers, rows, antennas), got {tuple(channel.shape)}")
        self.check_sizes(*channel.shape[-2:])
        real, rx_matrices = channel.dtype.to_real(), None
        matrices = self._analog("", self.phases.to(channel.device, real), self.frontend)
        heard = effective_channel(channel, matrices.transpose(0, 1).flatten(1), backend="torch")
        heard = heard.unflatten(-1, (self.frames, self.frontend.rf_chains)).movedim(-2, 1)
        if self.rx is not None:
            rx_matrices = self._analog("rx_", self.rx_phases.to(channel.device, real), self.rx)
            heard = pilot_beams(rx_matrices).mH.unsqueeze(1) @ heard
        variance = broadcast_positive("noise", noise, channel.shape[:1], channel.device)
        return Measurements(add_pilot_noise(heard, matrices, variance, generator), matrices, variance, rx_matrices)

    @classmethod
    def _routes(cls, keys: list[str], is_own: bool, given: Callable[[str], Any]) -> list[list[str]]:
        """A swept codebook passes over random pilots."""
        has_beams = given("pattern") == "codebook" or any(given(name) is not None for name in ARGUMENTS.values())
        return [keys] if is_own and (has_beams or keys[0] not in ARGUMENTS.values()) else []

    def _has_weights(self) -> bool:
        """Fixed phases follow from the arguments."""
        return any(True for _ in self.parameters())

    def _analog(self, prefix: str, stored: Tensor, frontend: Frontend) -> Tensor:
        """An end's matrices. Elements that its codebook switches off stay off, also while the phases are learned."""
        matrices, on = _feasible(stored, frontend), self._buffers.get(f"{prefix}on")
        return matrices if on is None else matrices * on.to(matrices.device)

    def extra_repr(self) -> str:
        return f"frames={self.frames}, antennas={self.antennas}, pattern={self.pattern!r}, learned={self.learned}"


def _feasible(stored: Tensor, frontend: Frontend) -> Tensor:
    """Feasible matrices. The gradient passes straight through the rounding of quantised phases."""
    phases = _PHASE_UNIT * stored.to(torch.promote_types(stored.dtype, torch.float32))
    free = project_analog(torch.complex(phases.cos(), phases.sin()), frontend.unquantised())
    return project_analog(free.detach(), frontend) + (free - free.detach())
