"""Where a comparison's methods send their power."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbf.experiments.schema import Point
from torchbf.functional import beam_pattern
from torchbf.jobs.trial import Trial
from torchbf.tensors import squared_magnitude

AZIMUTHS_DEG = [step / 2 for step in range(-180, 181)]


def transmit_pattern(trial: Trial, point: Point) -> Tensor:
    """The gain of all streams and subcarriers together, over an isotropic antenna at full power: ``(batch, angles)``.

    The array is the channel model's, or else a half-wavelength linear one.
    """
    model, precoder = getattr(point.source, "model", None), trial.design.precoder.cpu()
    model = getattr(model, "model", model)  # a model of several users holds that of one
    if trial.design.precoder_delays is not None or getattr(model, "fractional_bandwidth", None):
        raise ValueError(
            "plot_beams takes the array's response at the carrier for every subcarrier, so it cannot draw the beams "
            "of delay lines, or those of a channel with a fractional_bandwidth"
        )
    array = getattr(model, "tx_array", None)
    precoder = torch.nn.functional.pad(precoder, (0, 0, 0, point.source.shape[-1] - precoder.shape[-2]))
    gains = beam_pattern(precoder, torch.tensor(AZIMUTHS_DEG, dtype=torch.float64).deg2rad(), array)
    return (gains * squared_magnitude(precoder).sum(-2, keepdim=True)).sum(-1).mean(-2) / point.conditions.power
