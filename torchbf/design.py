"""What every beamformer returns."""

from __future__ import annotations

import copy
import functools
import inspect
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from torchbf.checks import warn_caller
from torchbf.conversion import as_tensor
from torchbf.delay_lines import Band, apply_delays, check_delays
from torchbf.pytrees import pytree
from torchbf.tensors import Function, has_values, squared_magnitude, uncompiled, widen

STAGES = ("analog_precoder", "digital_precoder", "analog_combiner", "digital_combiner")
"""The complex tensors of a design."""

DELAYS = ("precoder_delays", "combiner_delays")
"""Its real tensors."""

_NOTES = ("_noise", "_power")
_SAME = 1e-3  # a value within this share of a note is the noted one


@pytree
@dataclass(frozen=True, eq=False)
class Design:
    """The four stages of a link. A stage that the architecture lacks is None, and a NumPy array becomes a tensor.

        $y[k] = W[k]ᴴ (H[k] V[k] s[k] + z[k])$

        $V[k] = V_RF V_D[k],   W[k] = W_RF W_D[k]$

    On subcarrier $k$, the symbols $s[k]$ have unit power, $H[k]$ is the channel, $z[k]$ is noise, and $y[k]$ are the
    received streams. $V[k]$ is :attr:`precoder` and $W[k]$ is :attr:`combiner`. At a fully digital end the digital
    stage has one row for each antenna. Users with one antenna have one stream each and no combiner. For users with
    several, the precoder's streams come user after user, and the combiners have an axis of users after the batch's.

    Attributes:
        analog_precoder: ``V_RF``, ``(..., tx, chains)``, with entries of modulus 1 or exactly 0.
        digital_precoder: ``V_D``, ``(..., subcarriers, chains, streams)``. It carries the power.
        analog_combiner: ``W_RF``, ``(..., rx, chains)``, with entries of modulus 1 or exactly 0.
        digital_combiner: ``W_D``, ``(..., subcarriers, chains, streams)``.
        precoder_delays: The transmitter's true-time delays, real and non-negative ``(..., lines, chains)``, in units
            of 1 / bandwidth. On subcarrier ``k`` of ``K``, a line multiplies its run of the chain's phase shifters by
            ``exp(−2πj · delay · (k − K//2) / K)``. None where there are no delay lines.
        combiner_delays: The same for the entries of ``W_RF``.
        kind: The kind of link that it was made for, such as "multi-user"; None where it does not say.

    Examples:
        >>> import torch, torchbf
        >>> h = torchbf.ClusteredChannel(8, 2, num_subcarriers=4).sample(5, seed=0)
        >>> design = torchbf.CoordinateDescent(1, torchbf.Frontend(2))(h)[0]  # the first sample
        >>> design.precoder.shape
        torch.Size([4, 8, 1])
        >>> torch.allclose(design.precoder, design.analog_precoder @ design.digital_precoder)
        True
        >>> design.analog_combiner is None  # the receiver is fully digital
        True
    """

    analog_precoder: Tensor | None
    digital_precoder: Tensor
    analog_combiner: Tensor | None = None
    digital_combiner: Tensor | None = None
    precoder_delays: Tensor | None = None
    combiner_delays: Tensor | None = None
    kind: str | None = field(default=None, kw_only=True)

    # No fields, so that designs for any noise and power are the same to pytrees and to the compiler.
    _noise: ClassVar[float | Tensor | None] = None
    _power: ClassVar[float | Tensor | None] = None

    def __post_init__(self) -> None:
        for name in (*STAGES, *DELAYS):
            if isinstance(stage := getattr(self, name), np.ndarray):
                object.__setattr__(self, name, as_tensor(stage))

    @property
    def delayed_precoder(self) -> Tensor | None:
        """``V_RF`` with its delays, ``(..., subcarriers, tx, chains)``. Without delays that axis has size 1."""
        return self._delayed("precoder")

    @property
    def delayed_combiner(self) -> Tensor | None:
        """``W_RF`` with its delays, in the same form."""
        return self._delayed("combiner")

    @property
    def precoder(self) -> Tensor:
        """``V_RF V_D`` with any delays, ``(..., subcarriers, tx, streams)``."""
        analog = self.delayed_precoder
        return self.digital_precoder if analog is None else _behind(analog, self.digital_precoder)

    @property
    def combiner(self) -> Tensor | None:
        """``W_RF W_D`` with any delays, ``(..., subcarriers, rx, streams)``."""
        analog = self.delayed_combiner
        if analog is None or self.digital_combiner is None:
            return self.digital_combiner
        return _behind(analog, self.digital_combiner)

    def _delayed(self, end: str) -> Tensor | None:
        analog, delays = getattr(self, f"analog_{end}"), getattr(self, f"{end}_delays")
        if delays is not None:
            check_delays(f"{end}_delays", delays, analog)
        return None if analog is None else apply_delays(analog, delays, Band.whole(self.digital_precoder.shape[-3]))

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes that all stages share."""
        return self.digital_precoder.shape[:-3]

    def stages(self) -> dict[str, Tensor]:
        """The stages and delays that exist, by name."""
        named = ((name, getattr(self, name)) for name in (*STAGES, *DELAYS))
        return {name: stage for name, stage in named if stage is not None}

    def map(self, function: Callable[[Tensor], Tensor]) -> Design:
        """Apply ``function`` to every stage and to the delays, which stay real if it makes them complex."""
        mapped: dict[str, Any] = {name: function(stage) for name, stage in self.stages().items()}
        mapped |= {name: mapped[name].real for name in DELAYS if name in mapped and mapped[name].is_complex()}
        return replace(self, **mapped)._with_notes_of(self)

    def made_for(self, noise: float | Tensor | None, power: float | Tensor | None = None) -> Design:
        """The same design, noting the noise and the power that it was made for, so that leaving them out can warn.

        Beamformers and the digital stages do this themselves. None removes a note.
        """
        noted = copy.copy(self)
        for name, value in zip(_NOTES, (noise, power), strict=True):
            vars(noted).pop(name, None)
            if isinstance(value, Tensor | numbers.Real):
                vars(noted)[name] = value.detach() if isinstance(value, Tensor) else float(value)
        return noted

    def _with_notes_of(self, *others: Design) -> Design:
        if torch.compiler.is_compiling():  # reading a note would compile anew for each value
            return self
        noise, power = (_joined_note(name, others) for name in _NOTES)
        return self if noise is None and power is None else self.made_for(noise, power)

    def to(self, *args: Any, **kwargs: Any) -> Design:
        """Move or cast every stage, as ``Tensor.to`` does."""
        return self.map(lambda stage: stage.to(*args, **kwargs))

    def detach(self) -> Design:
        """The same design outside the autograd graph."""
        return self.map(Tensor.detach)

    def numpy(self) -> DesignArrays:
        """The stages as NumPy arrays, by name. ``np.savez(path, **arrays)`` and ``Design(**arrays)`` take them."""
        return DesignArrays(self.detach())

    def reshape_batch(self, shape: Sequence[int]) -> Design:
        """The same samples under another batch shape."""
        axes = len(self.batch_shape)
        return self.map(lambda stage: stage.reshape((*shape, *stage.shape[axes:])))

    def __getitem__(self, index: Any) -> Design:
        """Index the batch axes."""
        samples = torch.arange(self.batch_shape.numel(), device=self.digital_precoder.device)
        chosen = samples.reshape(self.batch_shape)[index]
        design = self.reshape_batch((len(samples),)).map(lambda stage: stage[chosen])
        notes = [getattr(design, name) for name in _NOTES]
        if not any(isinstance(note, Tensor) for note in notes):
            return design
        return design.made_for(*(note.reshape(-1)[chosen] if _is_per_sample(note, self) else note for note in notes))

    @staticmethod
    def chosen(designs: Sequence[Design], choice: Tensor) -> Design:
        """For each sample of a flat batch, the design whose place in ``designs`` is ``choice``, ``(batch,)``."""
        return Design.cat(designs)[choice * len(choice) + torch.arange(len(choice), device=choice.device)]

    @staticmethod
    def cat(designs: Sequence[Design]) -> Design:
        """Join designs of one architecture along the first batch axis."""
        parts = [design.stages() for design in designs]
        joined: dict[str, Any] = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return replace(designs[0], **joined)._with_notes_of(*designs)


@uncompiled
def transmit_power(design: Design) -> Tensor:
    """The power that a design sends on each subcarrier (eq. 5b). Differentiable.

        $‖V[k]‖² = ‖V_RF V_D[k]‖²$

    $V_RF$ is the analog precoder with any delays, $V_D[k]$ is the digital one on subcarrier $k$, and the norm is the
    Frobenius norm.

    Returns:
        ``(..., subcarriers)``, in the unit of ``power``.

    Examples:
        >>> import torchbf
        >>> h = torchbf.ClusteredChannel(8, 2, num_subcarriers=3).sample(1, seed=0)
        >>> design = torchbf.CoordinateDescent(1, torchbf.Frontend(2))(h, power=5.0)
        >>> torchbf.transmit_power(design).round(decimals=3)
        tensor([[5., 5., 5.]])
    """
    if design.analog_precoder is None or design.precoder_delays is not None:
        return squared_magnitude(design.precoder).sum((-2, -1))
    # The chains' Gram matrix spares forming the precoder, which is far larger.
    analog, digital = widen(design.analog_precoder), widen(design.digital_precoder).transpose(-3, -2)
    image = (analog.mH @ analog @ digital.flatten(-2)).unflatten(-1, digital.shape[-2:])
    return (digital.conj() * image).real.sum((-3, -1)).clamp(min=0).to(design.digital_precoder.dtype.to_real())


def reminds_of_noise(function: Function) -> Function:
    """Have a function of a ``design`` warn if ``noise`` is left at 1 for a design that was made for another."""
    return uncompiled(_reminding(function, "noise"))


def reminds_of_power(function: Function) -> Function:
    """Likewise for ``power``. ``torch.compile`` traces through this, and then nothing warns."""
    return _reminding(function, "power")


def remind(owner: str, design: Any, argument: str, taken: float | Tensor = 1.0) -> None:
    """Warn if ``owner`` takes another "noise" or "power" than a design was made for, as ``argument`` was left out."""
    if not isinstance(design, Design) or (note := getattr(design, f"_{argument}")) is None:
        return
    if not all(has_values(value) for value in (note, taken) if isinstance(value, Tensor)):
        return
    noted, used = (np.array(x.tolist() if isinstance(x, Tensor) else x) for x in (note, taken))
    if used.ndim and noted.shape != used.shape:  # a note that has not followed the batch's shape
        noted = noted.reshape(used.shape) if noted.size == used.size else noted.reshape(-1)[:1]
    noted, used = np.broadcast_arrays(noted, used)
    if (differs := abs(noted - used) > _SAME * noted).any():
        made, value = noted[differs][0], used[differs][0]
        meant = f"{argument}={float(f'{value:.4g}')}" if value else "another"
        warn_caller(
            f"{argument} was left out, so {owner} takes it as {value:.4g}, but the design was made for "
            f"{argument}={made:.4g}; pass the same {argument} here, or {meant} if that is meant"
        )


def _reminding(function: Function, argument: str) -> Function:
    names = [*inspect.signature(function).parameters]
    place, design_place = names.index(argument), names.index("design")

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        value = function(*args, **kwargs)
        if len(args) <= place and argument not in kwargs and not torch.compiler.is_compiling():
            owner = type(args[0]).__name__ if names[0] == "self" else function.__name__
            remind(owner, args[design_place] if len(args) > design_place else kwargs["design"], argument)
        return value

    return cast(Function, call)


def _is_per_sample(note: Any, design: Design) -> bool:
    return isinstance(note, Tensor) and (note.shape, note.device) == (
        design.batch_shape,
        design.digital_precoder.device,
    )


def _joined_note(name: str, designs: Sequence[Design]) -> float | Tensor | None:
    """The note of designs that follow one another: each sample's own, or else the first that is not 1."""
    notes = [note for design in designs if (note := getattr(design, name)) is not None]
    if len(notes) == len(designs) > 1 and all(map(_is_per_sample, notes, designs)):
        return torch.cat(notes)
    return min(notes, key=lambda note: isinstance(note, float) and note == 1, default=None)


class DesignArrays(dict[str, np.ndarray]):
    """A design's stages as NumPy arrays, by name. It has the design's attributes too, such as ``precoder``."""

    def __init__(self, design: Design) -> None:
        super().__init__({name: stage.numpy(force=True) for name, stage in design.stages().items()})
        self._design = design

    def __getattr__(self, name: str) -> Any:
        if name not in (*STAGES, *DELAYS, "precoder", "combiner", "kind"):
            raise AttributeError(f"a design's arrays have no {name!r}")
        value = getattr(self._design, name)
        return value.numpy(force=True) if isinstance(value, Tensor) else value


def _behind(analog: Tensor, digital: Tensor) -> Tensor:
    """``analog @ digital``. One analog matrix for the band meets all subcarriers in one product, and is not copied."""
    if analog.shape[-3] != 1:
        return analog @ digital
    side_by_side = analog.squeeze(-3) @ digital.transpose(-3, -2).flatten(-2)
    return side_by_side.unflatten(-1, (digital.shape[-3], digital.shape[-1])).transpose(-3, -2).contiguous()
