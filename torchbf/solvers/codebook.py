"""Solvers whose analog columns are beams of a codebook."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor, nn

from torchbf import kernels
from torchbf.ascent.selection import best_of_all, select_beams
from torchbf.beamformer import HybridBeamformer, MultiUserBeamformer, MultiUserMimoBeamformer
from torchbf.budget import budget_of
from torchbf.channels.multipath import Channel
from torchbf.checks import check_choice, check_count
from torchbf.design import Design
from torchbf.frontend import Frontend, check_frontend
from torchbf.functional.codebooks import ARGUMENTS, Codebook, DftCodebook, beam_sets, chain_beams, chain_beams_like
from torchbf.io.codebooks import as_codebook
from torchbf.kernels import work
from torchbf.kinds.link import link_of
from torchbf.traits import ends_of, traits_of

# The most choices that are all tried. Each costs a division, a small eigenproblem, or a run of WMMSE.
_MOST_PAIRS, _MOST_FOR_ONE_USER, _MOST_FOR_SEVERAL = 2**16, 2**10, 2**9


class _Selection(nn.Module):
    """What the selections for all kinds of link share."""

    codebook: Codebook
    rx_codebook: Codebook

    def _configure(self, codebooks: dict[str, object], sweeps: int, power_constraint: str, backend: str) -> None:
        ends = ends_of(self)
        for end, given in codebooks.items():
            name, frontend = ARGUMENTS[end], ends[end]
            codebook = as_codebook(name, DftCodebook() if given is None else given, frontend)
            setattr(self, name, codebook)
            if frontend is not None:
                frontend.check_plain(type(self).__name__, end)
            elif isinstance(codebook, Tensor) or codebook != DftCodebook():
                raise ValueError(f"{name} needs a hybrid receiver, but rx is None")
        self.sweeps = check_count("sweeps", sweeps, minimum=0)
        self.power_constraint = budget_of(power_constraint).name
        self.backend = check_choice("backend", backend, kernels.BACKENDS)

    @property
    def beam_codebooks(self) -> dict[str, Codebook]:
        """The codebook of each hybrid end, "tx" and "rx"."""
        return {end: getattr(self, ARGUMENTS[end]) for end, hardware in ends_of(self).items() if hardware}

    def check_sizes(self, rx: int, tx: int) -> None:
        super().check_sizes(rx, tx)  # type: ignore[misc]
        for end, codebook in self.beam_codebooks.items():
            chain_beams(ARGUMENTS[end], codebook, getattr(self, end), tx if end == "tx" else rx)

    def _most_choices(self, several_users: bool) -> int:
        """Up to how many choices all are tried, after the greedy search."""
        chains = [frontend.rf_chains for frontend in ends_of(self).values() if frontend is not None]
        if chains == [1] or (max(chains) > 1 and not self.sweeps):  # a lone chain has tried all its beams already
            return 0
        return _MOST_FOR_SEVERAL if several_users else _MOST_PAIRS if chains == [1, 1] else _MOST_FOR_ONE_USER

    def _select(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor | None) -> Design:
        like = power.new_empty(0, dtype=channel.dtype)
        ends = {
            end: (ARGUMENTS[end], codebook, getattr(self, end), channel.shape[-1 - (end == "rx")])
            for end, codebook in self.beam_codebooks.items()
        }
        beams = {end: chain_beams_like(*own, like) for end, own in ends.items()}
        link = link_of(traits_of(self), channel, power, noise, weights, self.backend)
        analog = select_beams(link, beams["tx"], beams.get("rx"), self.sweeps)
        most = self._most_choices(weights is not None)
        sets = {end: beam_sets(*own, most) for end, own in ends.items()}
        receivers = math.prod(channel.shape[1:-3]) if "rx" in sets else 0
        if channel.shape[0] and 0 < len(sets["tx"]) * len(sets.get("rx", ())) ** receivers <= most:
            tried = {end: (beams[end], beam_sets(*own, most, channel.device)) for end, own in ends.items()}
            analog = best_of_all(link, analog, tried["tx"], tried.get("rx"))
        return link.kind.complete(channel, analog, link.num_streams, power, noise, weights, self.power_constraint)


class CodebookSelection(_Selection, HybridBeamformer):
    """Choose each analog column from a codebook, by the true rate.

    One transmit chain after another takes the beam that gives the highest rate together with those before it, as in
    Alkhateeb and Heath (IEEE Transactions on Communications, 2016). The receiver's chains follow. Then every chain
    chooses again, with all the others in place. A subarray uses its own rows of a beam, and phases are rounded to the
    hardware's. ``torchbf.beam_indices`` tells which beams a design has. Gradients flow through the digital stages, with
    the analog ones held constant.

    Where the choices are few, all are tried, and the result is the best: up to 65,536 pairs of beams with one chain at
    each end, and otherwise up to 1,024 choices. Several users have up to 512.

    The rows of the channel are the antennas of one receiver. :class:`MultiUserCodebookSelection` and
    :class:`MultiUserMimoCodebookSelection` serve several users.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
        codebook: Complex ``(tx, beams)``, a file that holds it, a mapping of ``load_codebook``'s arguments, or a
            ``DftCodebook``. None is the orthogonal DFT.
        rx_codebook: The same for a hybrid receiver.
        sweeps: How often every chain chooses again. More never lower the rate. With 0, several chains keep the plain
            greedy choice, however few the choices are.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.

    Examples:
        >>> import torchbf
        >>> beams = torchbf.dft_codebook(8)
        >>> h = beams[:, 3].conj().reshape(1, 1, 8)  # one path, along beam 3
        >>> solver = torchbf.CodebookSelection(1, torchbf.Frontend(1), codebook=beams)
        >>> torchbf.beam_indices(solver, solver(h))
        {'analog_precoder_beams': tensor([3])}
    """

    workload = work.SELECTION

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        *,
        codebook: DftCodebook | str | Tensor | dict[str, Any] | None = None,
        rx_codebook: DftCodebook | str | Tensor | dict[str, Any] | None = None,
        sweeps: int = 1,
        power_constraint: str = "subcarrier",
        backend: str = "auto",
    ) -> None:
        super().__init__(num_streams, tx, rx)
        self._configure({"tx": codebook, "rx": rx_codebook}, sweeps, power_constraint, backend)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        return self._select(channel, power, noise, None)


class MultiUserCodebookSelection(_Selection, MultiUserBeamformer):
    """Choose each analog column from a codebook, by single-antenna users' weighted sum rate after WMMSE.

    The search is that of :class:`CodebookSelection`. Beams are not tied to users: the digital stage mixes them all.

    Args:
        tx: The base station's hardware.
        codebook: Complex ``(tx, beams)``, a file that holds it, a mapping of ``load_codebook``'s arguments, or a
            ``DftCodebook``. None is the orthogonal DFT.
        sweeps: How often every chain chooses again. More never lower the rate. With 0, several chains keep the plain
            greedy choice, however few the choices are.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    workload, digital_scheme = work.MULTI_USER_SELECTION, "wmmse"

    def __init__(
        self,
        tx: Frontend,
        *,
        codebook: DftCodebook | str | Tensor | dict[str, Any] | None = None,
        sweeps: int = 1,
        power_constraint: str = "subcarrier",
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.tx = check_frontend("tx", tx)
        self._configure({"tx": codebook}, sweeps, power_constraint, backend)

    def check_sizes(self, rx: int, tx: int) -> None:
        self.tx.check_antennas(tx, "tx")
        super().check_sizes(rx, tx)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        return self._select(channel, power, noise, weights)


class MultiUserMimoCodebookSelection(_Selection, MultiUserMimoBeamformer):
    """Choose every end's analog columns from codebooks, by the users' weighted sum rate. Not differentiable.

    The search is that of :class:`CodebookSelection`, and the users take turns. Each beam that is tried costs a run of
    WMMSE, so it takes far longer than :class:`MultiUserMimoAscent`.

    Args:
        num_streams: Data streams for each user.
        tx: The base station's hardware.
        rx: Each user's hardware; None is fully digital.
        codebook: Complex ``(tx, beams)``, a file that holds it, a mapping of ``load_codebook``'s arguments, or a
            ``DftCodebook``. None is the orthogonal DFT.
        rx_codebook: The same for hybrid users, who all have this one.
        sweeps: How often every chain chooses again. More never lower the rate. With 0, several chains keep the plain
            greedy choice, however few the choices are.
        power_constraint: "subcarrier", or "total" to bound only the mean power over subcarriers.
        backend: "auto" uses compiled kernels where it can; "torch" forces plain tensor operations.
    """

    workload = work.MIMO_SELECTION

    def __init__(
        self,
        num_streams: int,
        tx: Frontend,
        rx: Frontend | None = None,
        *,
        codebook: DftCodebook | str | Tensor | dict[str, Any] | None = None,
        rx_codebook: DftCodebook | str | Tensor | dict[str, Any] | None = None,
        sweeps: int = 1,
        power_constraint: str = "subcarrier",
        backend: str = "auto",
    ) -> None:
        super().__init__(num_streams, check_frontend("tx", tx), rx)
        self._configure({"tx": codebook, "rx": rx_codebook}, sweeps, power_constraint, backend)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        return self._select(channel, power, noise, weights)
