"""Codebooks of beams: the DFT's, what a front end can set of one, and which beams a design has."""

from __future__ import annotations

import cmath
import itertools
import math
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchbf.checks import check_count
from torchbf.frontend import Frontend
from torchbf.functional.phases import project_analog, unit_phase
from torchbf.functional.readings import entries_advice, is_on, is_tapered, layout_advice
from torchbf.memory import check_array
from torchbf.tensors import has_values, made_once

ARGUMENTS = {"tx": "codebook", "rx": "rx_codebook"}
"""What the codebook of each end is called."""

ONE_BIT_OFFSET = 0.124
"""Rounded to one bit, the DFT's beams towards opposite angles would be the same. An eighth of a turn tells them apart,
and slightly less keeps the phases off the borders between the two settings."""

_DISTINCT_STEPS = 2**20  # beams whose entries agree to one part in so many are the same
_SAME_SETTING = 1e-4  # the farthest that an entry of a design lies from the beam's own


def dft_codebook(antennas: int, oversampling: int = 1, rows: int = 1) -> Tensor:
    """The DFT beams of a linear or planar array, with entries of modulus 1: complex128 ``(antennas, beams)``.

    On a line of $N$ antennas, with an ``oversampling`` of $O$, entry $n$ of beam $m$ is

        $exp(2πj {n m} / {O N})$

    At half-wavelength spacing it points where the sine of the angle is $2 m / (O N)$, modulo 2, so beam 0 is broadside.
    A planar array has the Kronecker product of its vertical and its horizontal beams.

    Args:
        antennas: All elements of the array.
        oversampling: Beams for each antenna, along each side of the array. With 1 they are orthogonal.
        rows: More than 1 makes the array planar, with its elements numbered row after row. If they are numbered
            column after column, give the number of columns.

    Examples:
        >>> import torchbf
        >>> torchbf.dft_codebook(16, oversampling=2).shape, torchbf.dft_codebook(16, oversampling=2, rows=4).shape
        (torch.Size([16, 32]), torch.Size([16, 64]))
    """
    oversampling = check_count("oversampling", oversampling)
    if check_count("antennas", antennas) % check_count("rows", rows):
        raise ValueError(f"an array of {antennas} antennas cannot have {rows} rows")
    check_array("the codebook", (antennas, _dft_beams(antennas, oversampling, rows)), "antennas, beams", 32)

    def line(size: int) -> Tensor:
        beams = size * oversampling if size > 1 else 1
        steps = torch.arange(size, device="cpu")[:, None] * torch.arange(beams, device="cpu") % beams
        return (steps.double() * (2j * math.pi / beams)).exp()

    return torch.kron(line(rows), line(antennas // rows))


def _dft_beams(antennas: int, oversampling: int, rows: int) -> int:
    return antennas * oversampling ** ((rows > 1) + (antennas > rows))


@dataclass(frozen=True)
class DftCodebook:
    """:func:`dft_codebook` for however many antennas the channel has. In a config it is its arguments alone.

    For 1-bit phase shifters all beams are turned by about 45° before they are rounded, or those towards opposite
    angles would become the same.

    Args:
        oversampling: Beams for each antenna, along each side of the array.
        rows: Rows of a planar array.
    """

    oversampling: int = 1
    rows: int = 1

    def __post_init__(self) -> None:
        for name in ("oversampling", "rows"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))


Codebook: TypeAlias = Tensor | DftCodebook | None
"""A complex128 ``(antennas, beams)`` on the CPU that nobody writes to, or a DFT's. None is the orthogonal DFT."""


def chain_beams(name: str, codebook: Codebook, frontend: Frontend, antennas: int) -> Tensor:
    """Each beam as each chain sets it: cut to its antennas, and rounded to its phases.

    A beam's entries on a chain's antennas must have one modulus, or be zero, which switches their elements off.

    Returns:
        Complex128 ``(beams, antennas, chains)`` on the CPU. It is shared, so never write to it.

    Raises:
        ValueError: If the sizes differ, if a beam is tapered or all zero, or if the beams are too few for the chains.
    """
    return made_once(_chain_beams, name, codebook, frontend, antennas)


def _chain_beams(name: str, codebook: Codebook, frontend: Frontend, antennas: int) -> Tensor:
    dft = codebook if isinstance(codebook, DftCodebook) else DftCodebook()
    beams = codebook.shape[1] if isinstance(codebook, Tensor) else _dft_beams(antennas, dft.oversampling, dft.rows)
    check_array(f"preparing {name}", (antennas, beams, frontend.rf_chains), "antennas, beams, chains", 48)
    if not isinstance(codebook, Tensor):
        codebook = dft_codebook(antennas, dft.oversampling, dft.rows)
        codebook *= cmath.exp(2j * math.pi * ONE_BIT_OFFSET * (frontend.phase_bits == 1))
    if len(codebook) != antennas:
        hint = f"; to swap its axes, {layout_advice(name, codebook)}" if codebook.shape[1] == antennas else ""
        raise ValueError(f"{name} must have shape ({antennas} antennas, beams), got {tuple(codebook.shape)}{hint}")
    on = is_on(codebook)
    parts = [(codebook * on)[start:stop] for start, stop in frontend.spans(antennas)]
    if (tapered := torch.stack([*map(is_tapered, parts)]).any(0)).any():
        raise ValueError(
            f"phase shifters cannot set beam {int(tapered.nonzero()[0])} of {name}, whose entries differ in modulus; "
            f"{entries_advice(name, codebook)}"
        )
    usable = torch.stack([part.any(0) for part in parts], -1)
    if not (used := usable.any(-1)).all():
        raise ValueError(f"remove beam {int((~used).nonzero()[0])} of {name}, whose entries are zero")
    needed = frontend.rf_chains if frontend.wiring.reaches_all else 1
    if (fewest := int(usable.sum(0).min())) < needed:
        chain = int(usable.sum(0).argmin())
        raise ValueError(f"{name} has {fewest} beams that chain {chain} can set, too few for {frontend}")
    return project_analog(codebook.T.unsqueeze(-1).expand(-1, -1, frontend.rf_chains), frontend) * on.T.unsqueeze(-1)


def chain_beams_like(name: str, codebook: Codebook, frontend: Frontend, antennas: int, like: Tensor) -> Tensor:
    """:func:`chain_beams` with ``like``'s dtype and device. The phases are rounded alike on all of them."""
    return made_once(_moved, name, codebook, frontend, antennas, like.dtype, like.device)


def _moved(
    name: str, codebook: Codebook, frontend: Frontend, antennas: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    beams = chain_beams(name, codebook, frontend, antennas).to(dtype)
    return (unit_phase(beams, frontend.phase_bits) * (beams != 0)).to(device)


def switches_off(codebook: Codebook) -> bool:
    """Whether any beam has elements that are off."""
    return isinstance(codebook, Tensor) and not is_on(codebook).all()


def distinct_beams(beams: Tensor) -> list[int]:
    """The rows of ``(beams, antennas)``, on the CPU, that are not zero and do not repeat an earlier one."""
    keys = (torch.view_as_real(beams).flatten(1) * _DISTINCT_STEPS).round().long().numpy()
    firsts = {key.tobytes(): index for index, key in reversed([*enumerate(keys)]) if key.any()}
    return sorted(firsts.values())


def beam_sets(
    name: str, codebook: Codebook, frontend: Frontend, antennas: int, most: int, device: torch.device | str = "cpu"
) -> Tensor:
    """Every way to give each chain a beam: int64 ``(ways, chains)``, and empty if there are over ``most``.

    Fully connected chains gain nothing from another order, or from a beam that they have already.
    """
    return made_once(_beam_sets, name, codebook, frontend, antennas, most, device)


def _beam_sets(
    name: str, codebook: Codebook, frontend: Frontend, antennas: int, most: int, device: torch.device | str
) -> Tensor:
    beams, chains = chain_beams(name, codebook, frontend, antennas), frontend.rf_chains
    if frontend.wiring.reaches_all:
        shared = distinct_beams(beams[..., 0])
        sets = [*itertools.combinations(shared, chains)] if math.comb(len(shared), chains) <= most else []
    else:
        owned = [distinct_beams(own) for own in beams.unbind(-1)]
        sets = [*itertools.product(*owned)] if math.prod(map(len, owned)) <= most else []
    return torch.tensor(sets, dtype=torch.int64, device=device).reshape(-1, chains)


def matching_beams(name: str, analog: Tensor, codebook: Codebook, frontend: Frontend) -> Tensor:
    """The beam that each column of ``(..., antennas, chains)`` is: int64 ``(..., chains)``.

    Where cutting or rounding makes several beams equal, it is the first of them.

    Raises:
        ValueError: If a column is none of the beams.
    """
    if analog.shape[-1] != frontend.rf_chains:
        raise ValueError(f"the design has {analog.shape[-1]} chains where {name} is for {frontend}")
    beams = chain_beams_like(name, codebook, frontend, analog.shape[-2], analog)
    found: list[Tensor] = []
    for column, own in zip(analog.detach().resolve_conj().unbind(-1), beams.unbind(-1), strict=True):
        columns = torch.view_as_real(column.reshape(-1, own.shape[1])).flatten(1)
        matches = torch.cdist(columns, torch.view_as_real(own).flatten(1), p=math.inf) < _SAME_SETTING
        if has_values(matches) and not matches.any(-1).all():
            raise ValueError(f"the design's column {len(found)} is not a beam of {name}")
        found.append(matches.to(torch.uint8).argmax(-1).reshape(analog.shape[:-2]))
    return torch.stack(found, -1)
