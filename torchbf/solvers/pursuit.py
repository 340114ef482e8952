"""The baseline of El Ayach, Rajagopal, Abu-Surra, Pi and Heath."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf import functional
from torchbf.beamformer import HybridBeamformer
from torchbf.channels.multipath import Channel, Multipath
from torchbf.checks import check_complex, check_count, check_finite
from torchbf.design import Design
from torchbf.frontend import Frontend


class OrthogonalMatchingPursuit(HybridBeamformer):
    """Choose the analog columns greedily from a dictionary of beams; MATLAB's ``omphybweights``.

    The precoder approximates the leading singular vectors with equal power, and the combiner the MMSE one.
    Not differentiable.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
        tx_dictionary: Complex ``(tx, atoms)``. None is the beams of a half-wavelength linear array.
        rx_dictionary: Complex ``(rx, atoms)``, likewise.
        oversampling: Beams for each antenna in a default dictionary.
        use_paths: Take the channel's own steering vectors where no dictionary is given, as the authors do.
            This needs a Multipath.
    """

    sets_switches = sets_delays = False
    digital_scheme = "equal-power"

    tx_dictionary: Tensor | None
    rx_dictionary: Tensor | None

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        *,
        tx_dictionary: Tensor | None = None,
        rx_dictionary: Tensor | None = None,
        oversampling: int = 4,
        use_paths: bool = False,
    ) -> None:
        super().__init__(num_streams, tx, rx)
        self.oversampling = check_count("oversampling", oversampling)
        self.needs_paths = use_paths
        for name, dictionary in (("tx_dictionary", tx_dictionary), ("rx_dictionary", rx_dictionary)):
            if dictionary is not None:
                check_complex(name, dictionary, ("antennas", "atoms"))
                check_finite(name, dictionary, dictionary.ndim)
            # Complex buffers break DistributedDataParallel.
            self.register_buffer(name, None if dictionary is None else torch.view_as_real(dictionary.detach().clone()))

    def check_sizes(self, rx: int, tx: int) -> None:
        super().check_sizes(rx, tx)
        for name, given, antennas in (
            ("tx_dictionary", self.tx_dictionary, tx),
            ("rx_dictionary", self.rx_dictionary, rx),
        ):
            if given is not None and given.shape[:-2] != (antennas,):
                raise ValueError(f"{name} must have shape ({antennas}, atoms), got {tuple(given.shape[:-1])}")

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        channel = channel.detach()
        _, target = functional.singular_vectors(channel, self.num_streams)
        fit = Design(*functional.pursue_precoder(target, self._dictionary(channel, "tx"), self.tx))
        design = functional.scale_to_power(fit, power).to(channel.dtype)
        received = functional.precoded_channel(channel, design.analog_precoder, design.digital_precoder)
        analog_combiner = None
        if self.rx is not None:
            analog_combiner = functional.pursue_combiner(received, self._dictionary(channel, "rx"), self.rx, noise)
            analog_combiner = analog_combiner.to(channel.dtype)
        digital_combiner = functional.mmse_combiner(received, analog_combiner, noise)
        return Design(design.analog_precoder, design.digital_precoder, analog_combiner, digital_combiner)

    def _dictionary(self, channel: Channel, end: str) -> Tensor:
        given = getattr(self, f"{end}_dictionary")
        if given is not None:
            return torch.view_as_complex(given)
        if self.needs_paths and isinstance(channel, Multipath):
            return getattr(channel.without_squint(), f"{end}_steering")
        return functional.beam_dictionary(channel.shape[-1 if end == "tx" else -2], self.oversampling, channel.device)
