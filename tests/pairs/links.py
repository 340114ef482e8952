"""The channels and the beamformer of a case."""

import numpy as np
import torch

import torchbf
from tests.pairs.settings import FRONTENDS
from torchbf import Frontend, Multipath, Sounding, objectives, pilots

SAMPLES, USERS, SUBCARRIERS, TAPS, TX = 3, 3, 4, 3, 8
TRAINING_SAMPLES = 30  # of which a tenth are for validation
SNR_DB, PILOT_SNR_DB, FRAMES, COHERENCE, SEED = 7, -3, 2, 20, 5
WEIGHTS, SERVED, SLOTS, EFFORT = [2.0, 0.5, 1.0], 2, 2, 0.05
OVERSAMPLING = 2
PHASE_DEG, GAIN_DB, DAC_BITS, ADC_BITS = 20, 2, 2, 3
IMPAIRMENTS = {
    "shifters": f"PhaseError({PHASE_DEG}), GainError({GAIN_DB})",
    "converters": f"Adc({ADC_BITS}), Dac({DAC_BITS})",
}
SEARCH_EFFORT = 0.008  # one step at each softness


def taps_of(case, seed=0):
    """``(samples, users, taps, rx, tx)``."""
    users, rx = {"single-user": (1, 2), "multi-user": (USERS, 1), "multi-user-mimo": (USERS, 2)}[case["kind"]]
    shape = (TRAINING_SAMPLES if case["job"] == "training" else SAMPLES, users, TAPS, rx, TX)
    taps = np.random.default_rng(seed).normal(size=(*shape, 2)) @ [0.4, 0.4j]
    if case["blocked"]:
        taps[::2, 0] = 0
    return taps + 0.5 * taps_of(case) if seed else taps


def spectrum(taps, frequencies=range(SUBCARRIERS)):
    turns = np.outer(frequencies, range(TAPS)) / SUBCARRIERS
    return np.einsum("kd,sudrt->sukrt", np.exp(-2j * np.pi * turns), taps)


def as_given(kind, stacked):
    """``(samples, users, subcarriers, rx, tx)`` with the axes of a kind of link."""
    return {"single-user": stacked[:, 0], "multi-user": stacked[..., 0, :].swapaxes(1, 2)}.get(kind, stacked)


def as_paths(case):
    """One path for each tap and each row."""
    taps = torch.from_numpy(as_given(case["kind"], taps_of(case)))
    tx_steering, rows = taps.flatten(-3, -2).mH, taps.shape[-2]
    gains = torch.ones_like(tx_steering[..., 0, :])
    delays = torch.arange(TAPS).repeat_interleave(rows).double().expand(gains.shape)
    rx_steering = torch.eye(rows, dtype=taps.dtype).repeat(1, TAPS).expand(*gains.shape[:-1], -1, -1)
    return Multipath(gains, delays, rx_steering, tx_steering, torch.arange(SUBCARRIERS).double() / SUBCARRIERS)


def write_file(case):
    """Write h.npz, and return the options that read it."""
    truth, estimate = (taps if case["taps"] else spectrum(taps) for taps in (taps_of(case), taps_of(case, 1)))
    single, axis = case["kind"] == "single-user", "tap" if case["taps"] else "subcarrier"
    np.savez("h.npz", **{name: h[:, 0] if single else h for name, h in {"H": truth, "E": estimate}.items()})
    options = {"layout": f"batch {'' if single else 'user '}{axis} rx tx", "variable": "H"}
    return options | ({} if single else {"multi_user": True}) | ({"subcarriers": SUBCARRIERS} if case["taps"] else {})


def receiver_of(case):
    hybrid = case["kind"] != "multi-user" and case["frontend"] in ("full", "delays", "codebook")
    return Frontend(1, delays=2 if case["frontend"] == "delays" else None) if hybrid else None


def objective(channel, design, noise, weights, power):
    """It is negative for some cases, and changes with each argument."""
    return objectives.SumRate()(channel, design, 2 * noise, weights) - power / 2


def faded(channel, generator):
    """A user's own knowledge of a channel."""
    return channel * (1 + 0.5 * torch.randn(channel.shape, dtype=torch.complex128, generator=generator))


def is_searched(case):
    return case["objective"] == "maximized" or case["power_constraint"] == "antenna"


def beamformer_of(case):
    if not is_searched(case):
        return base_of(case)
    constraint, goal = case["power_constraint"], objective if case["objective"] == "maximized" else objectives.SumRate()
    if case["job"] in ("solve", "score") and case["objective"] == "maximized" and case["impairments"]:
        goal = objectives.Impaired(IMPAIRMENTS[case["impairments"]], goal)
    base = base_of(case | {"power_constraint": constraint.replace("antenna", "total")})
    return torchbf.Maximize(goal, base, effort=SEARCH_EFFORT, power_constraint=constraint)


def base_of(case):
    kind, tx, rx = case["kind"], FRONTENDS[case["frontend"]], receiver_of(case)
    options = {"power_constraint": case["power_constraint"]}
    if tx is None:
        digital = {"single-user": torchbf.FullyDigital, "multi-user-mimo": torchbf.MultiUserMimoDigital}
        solver = digital[kind](1, **options) if kind in digital else torchbf.MultiUserDigital(**options)
    elif case["frontend"] == "codebook":
        options["codebook"] = beams = torchbf.DftCodebook(OVERSAMPLING)
        selection = torchbf.CodebookSelection if kind == "single-user" else torchbf.MultiUserMimoCodebookSelection
        solver = selection(1, tx, rx, rx_codebook=beams, **options) if rx else None
        solver = solver or torchbf.MultiUserCodebookSelection(tx, **options)
    elif kind == "multi-user":
        solver = torchbf.MultiUserRateAscent(tx, effort=EFFORT, **options)
    else:
        ascent = torchbf.RateAscent if kind == "single-user" else torchbf.MultiUserMimoAscent
        solver = ascent(1, tx, rx, effort=EFFORT, **options)
    if case["pilots"] is None:
        return solver
    sounding = Sounding(FRAMES, tx or Frontend(3), case["tx_antennas"] or TX, rx=rx, rx_antennas=rx and 2)
    wrapper = pilots.EstimateAndSolve if kind == "single-user" else pilots.MultiUserEstimateAndSolve
    return wrapper(sounding, pilots.SparseBayesian(), solver)
