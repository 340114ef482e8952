"""What the numbers of a user's codebook mean, and what they look like when they cannot be meant as they were read."""

from __future__ import annotations

import math
import re

import torch
from torch import Tensor

LAYOUTS = ("antenna beam", "beam antenna")
ENTRIES = "'weights', 'phases', 'radians', 'degrees', 'turns', 'half-turns', or codes such as '2-bit'"
STATED = "_torchbf_stated"
"""The attribute in which a loaded matrix keeps the layout and entries that were stated, so that nobody asks again."""

_TURN = {"radians": 2 * math.pi, "degrees": 360, "turns": 1, "half-turns": 2}
_OFF = 1e-6  # an entry below this share of its beam's largest is a zero that was rounded
_EQUAL_MODULI = 0.02  # entries that a text file gave to three decimals are closer than this share; a taper is not
_FEWEST_TO_JUDGE = 8  # on fewer antennas any phases are close to some steered beam
_JUDGED = 16  # so many beams, from all over a codebook, stand for it


def as_weights(matrix: Tensor, entries: str) -> Tensor:
    """The complex weights of an ``(antennas, beams)`` matrix that holds such ``entries``."""
    if entries in ("weights", "phases"):
        return matrix if entries == "weights" else matrix.sgn() * is_on(matrix)
    codes = re.fullmatch(r"([1-9]|1[0-6])-bit", str(entries))
    if codes is None and entries not in _TURN:
        raise ValueError(f"a codebook's entries must be {ENTRIES}, got {entries!r}")
    if matrix.imag.any():
        raise ValueError(f"a codebook of complex numbers does not hold {entries} entries; leave the entries unstated")
    values, turn = matrix.real, 2 ** int(codes[1]) if codes else _TURN[entries]
    if codes and (values.frac().any() or values.max() - values.min() >= turn):
        raise ValueError(f"{entries} codes are {turn} whole numbers in a row, but the codebook {_range(values)}")
    return (values * (2j * math.pi / turn)).exp()


def is_on(beams: Tensor) -> Tensor:
    """Which elements of ``(antennas, beams)`` are not switched off."""
    return beams.abs() > _OFF * beams.abs().amax(0)


def is_tapered(beams: Tensor) -> Tensor:
    """Whether a beam's entries differ in modulus, apart from its zeros: ``(beams,)``."""
    moduli = beams.abs()
    return ((moduli > 0) & (moduli <= (1 - _EQUAL_MODULI) * moduli.amax(0))).any(0)


def stating(name: str, **reading: str | bool) -> str:
    """How to state a reading of the argument ``name``, in Python and on the command line."""
    keys = ", ".join(f"{key}={value!r}" for key, value in reading.items())
    prefix = f"--{name.replace('_', '-')}"
    flags = " ".join(f"{prefix}-{key}" + ("" if value is True else f" {value!r}") for key, value in reading.items())
    return f"load_codebook(..., {keys}) [{flags}]"


def stated_reading(codebook: Tensor) -> dict[str, str]:
    """What a user has said of this matrix in loading it."""
    return getattr(codebook, STATED, {})


def layout_advice(name: str, codebook: Tensor) -> str:
    """How to turn a codebook round. Its conjugate has the same beams under other indices, so that is asked too."""
    layout = LAYOUTS[stated_reading(codebook).get("layout") != LAYOUTS[1]]
    own, other = ("wᴴ h", "wᵀ h") if name.startswith("rx") else ("wᵀ h", "wᴴ h")
    return (
        f"give {stating(name, layout=layout)} if a beam w has the gain {own}, "
        f"or {stating(name, layout=layout, conjugate=True)} if it has {other}; the wrong one gives wrong beam indices"
    )


def entries_advice(name: str, codebook: Tensor) -> str:
    """What to do about a codebook whose entries phase shifters cannot set, going by what they look like."""
    values = codebook.real
    if codebook.shape[0] == codebook.shape[1] and codebook.imag.any() and not is_tapered(codebook.T).any():
        return f"its rows have one modulus each, so if those are the beams, {layout_advice(name, codebook)}"
    keeping = stating(name, entries="phases")
    if codebook.imag.any():
        return f"to keep only their phases, with zeros off, give {keeping}"
    guess = _likely_phases(values)
    if -1 <= values.min() < 0 and values.max() <= 1 and values.frac().any() and not _are_steered(values, guess):
        return (
            f"it is real and {_range(values)}, so if it holds weights, give {keeping} to keep only their signs; "
            f"entries may be {ENTRIES}"
        )
    return (
        f"it is real and {_range(values)}, so if it holds phases as {guess.replace('bit', 'bit codes')}, give "
        f"{stating(name, entries=guess)}; entries may be {ENTRIES}"
    )


def _likely_phases(values: Tensor) -> str:
    """Phases need not be wrapped, so radians and degrees are told apart by the steps from one antenna to the next."""
    steps, span = values.diff(dim=0).abs(), float(values.max() - values.min())
    if values.frac().any() and span <= 1:
        return "turns"
    if values.frac().any() and span <= 2:
        return "half-turns"
    if values.frac().any() and len(values) > 2 and values.diff(n=2, dim=0).abs().max() < 0.01:
        slopes = values[1] - values[0]  # of beams in all directions, they cover one turn
        if units := [unit for unit, turn in _TURN.items() if 0.85 * turn < slopes.max() - slopes.min() < 1.01 * turn]:
            return units[0]
    if values.frac().any():
        return "degrees" if (steps > 2 * math.pi + 0.01).double().mean() > 0.25 else "radians"
    if span >= 256 or (span > 0 and not (values % 45).any()):
        return "degrees"
    return f"{max(1, int(span).bit_length())}-bit"


def _are_steered(values: Tensor, entries: str) -> bool:
    return len(values) >= _FEWEST_TO_JUDGE and _focus(as_weights(values.to(torch.complex128), entries).T) > 0.9


def _range(values: Tensor) -> str:
    return f"runs from {float(values.min()):.3g} to {float(values.max()):.3g}"


def has_beams_in_rows(matrix: Tensor) -> bool:
    """Whether the rows of a square matrix are clearly steered beams, and its columns are not."""
    if not _FEWEST_TO_JUDGE <= len(matrix) == matrix.shape[1]:
        return False
    rows, columns = _focus(matrix), _focus(matrix.T)
    # Exact steering vectors have a focus of 1, and rounded to one bit of 0.4 or more. Random ones are alike both ways.
    are_rounded_beams = len(matrix) >= 2 * _FEWEST_TO_JUDGE and rows > 0.4 and columns < 0.6 * rows
    return are_rounded_beams or (rows > 0.97 and columns < 0.94)


def _focus(beams: Tensor) -> float:
    """The mean peak gain of the rows' phases over that of a steered beam, on the line or plane that suits them best."""
    antennas, chosen = beams.shape[1], beams[:: math.ceil(len(beams) / _JUDGED)].sgn()
    full, peaks = chosen.abs().sum(-1).clamp(min=1), []
    for rows in (rows for rows in range(1, antennas) if antennas % rows == 0):
        planes = chosen.reshape(len(chosen), rows, -1)
        patterns = torch.fft.fft2(planes, [8 * size if size > 1 else 1 for size in planes.shape[1:]])
        peaks.append(float((patterns.abs().amax((1, 2)) / full).square().mean()))
    return max(peaks)
