"""Compiled kernels check no bounds, so every public way to one refuses arguments whose shapes disagree."""

import functools
import inspect
import re
from dataclasses import replace

import pytest
import torch

import torchbf
from tests.beamformers import BEAMFORMERS, model_for
from tests.helpers import BACKENDS, gaussian, seeded
from torchbf import Design, Frontend, functional, kernels, networks, pilots
from torchbf.checks import check_shapes
from torchbf.frontend import Wiring
from torchbf.kinds import MULTI_USER_MIMO

SIZES = {"b": 3, "k": 5, "r": 4, "t": 8, "c": 2, "s": 2, "u": 2, "l": 2, "a": 9}
"""Batch, subcarriers, rx, tx, chains, streams, users, delay lines and atoms."""

REAL = ("power", "noise", "weights", "scale", "snr", "energy", "precoder_delays", "combiner_delays")
TX, COARSE = Frontend(2), Frontend(2, phase_bits=2)
BUDGET = {"power": "b", "noise": "b"}
LINK = {"channel": "bkrt", "analog_precoder": "btc", "analog_combiner": "brc", **BUDGET}
USERS = {"channel": "bkut", "analog_precoder": "btc", **BUDGET, "weights": "bu"}
STACK = {**LINK, "channel": "bukrt", "analog_combiner": "burc", "weights": "bu"}
DELAYS = {"precoder_delays": "blc", "combiner_delays": "blc"}
VIEW = {"view": "bkrt", "analog": "btc"}
USERS_VIEW = {"view": "bkut", "analog": "btc", "weights": "bu"}
DESIGN = {"channel": "bkrt", "analog": "btc", "digital": "bkcs", "combiner": "bkrs", "noise": "b"}


def case(function, arguments, free="", **settings):
    """Each argument has a letter for each axis. Any size fits an axis that only one has, or one that is ``free``."""
    return functools.partial(function, **settings), arguments, free


def metric(function, **settings):
    def call(channel, analog, digital, noise, combiner=None):
        return function(channel, Design(analog.sgn(), digital, None, combiner), noise, **settings)

    return call


def step(search, *settings):
    def call(view, analog, weights=None):
        return search(functional.RateObjective(view, 2, weights), analog, COARSE, *settings)

    return call


def mimo_step(view, analog, weights):
    link = functional.Link(gaussian(3, 2, 5, 4, 8), torch.ones(3), 1, torch.ones(3, 2), kind=MULTI_USER_MIMO)
    objective = replace(link.receiver(gaussian(3, 8, 2)), view=view, weights=weights)
    return functional.climb(objective, analog, TX, [0.1], 0.0)


def ascend(channel, snr, analog_precoder, analog_combiner):
    return functional.ascend(functional.Link(channel, snr, 2), TX, TX, analog_precoder, analog_combiner, effort=0)


def score(channel, snr, weights, analog):
    return functional.Link(channel, snr, 0, weights).score(analog, None)


def distance(student, teacher):
    return functional.design_distance(*(Design(analog, gaussian(3, 5, 2, 2)) for analog in (student, teacher)))


CASES = {
    "DigitalStage": [case(networks.DigitalStage(2), LINK, "c"), case(networks.DigitalStage(2), LINK | DELAYS, "cl")],
    "GreedyScheduler": [case(torchbf.GreedyScheduler(1), {"channel": "bkut", **BUDGET, "weights": "bu"})],
    "Link": [case(score, {"channel": "bkut", "snr": "b", "weights": "bu", "analog": "btc"})],
    "MultiUserDigitalStage": [
        case(networks.MultiUserDigitalStage(), USERS),
        case(networks.MultiUserDigitalStage(), USERS | {"precoder_delays": "blc"}),
    ],
    "MultiUserMimoDigitalStage": [
        case(networks.MultiUserMimoDigitalStage(1), STACK, "c"),
        case(networks.MultiUserMimoDigitalStage(1), STACK | DELAYS | {"combiner_delays": "bulc"}, "l"),
    ],
    "RateObjective": [
        case(lambda view, analog, weights: functional.RateObjective(view, 0, weights)(analog), USERS_VIEW)
    ],
    "Sounding": [case(torchbf.Sounding(2, TX, 8), {"channel": "bkrt", "noise": "b"})],
    "analog_objective": [case(functional.analog_objective, {"covariance": "btt", "analog": "btc"})],
    "apply_digital": [case(functional.apply_digital, {"channel": "bkrt", "digital": "bkts"})],
    "ascend": [case(ascend, {"channel": "bkrt", "snr": "b", "analog_precoder": "btc", "analog_combiner": "brc"}, "c")],
    "capacity": [case(functional.capacity, {"channel": "bkrt", **BUDGET}, num_streams=2)],
    "climb": [
        case(step(functional.climb, [0.1], 0.0), VIEW),
        case(step(functional.climb, [0.1], 0.0), USERS_VIEW),
        case(mimo_step, {"view": "bukcr", "analog": "burs", "weights": "bu"}),
    ],
    "combined_channel": [case(functional.combined_channel, {"channel": "bkrt", "analog_combiner": "brc"})],
    "complete_design": [case(functional.complete_design, LINK | DELAYS, "l", num_streams=2)],
    "coordinate_descent": [case(functional.coordinate_descent, {"covariance": "btt"}, frontend=TX)],
    "coordinate_descent_history": [case(functional.coordinate_descent_history, {"covariance": "btt"}, frontend=TX)],
    "design_distance": [case(distance, {"student": "btc", "teacher": "bts"})],
    "digital_precoder": [
        case(functional.digital_precoder, {"effective": "bkrc", "analog_precoder": "btc", **BUDGET}, num_streams=1)
    ],
    "effective_channel": [case(functional.effective_channel, {"channel": "bkrt", "analog_precoder": "btc"})],
    "eigen_phase": [case(functional.eigen_phase, {"covariance": "btt"}, frontend=TX)],
    "eigen_precoder": [case(functional.eigen_precoder, {"channel": "bkrt", **BUDGET}, num_streams=2)],
    "energy_efficiency": [case(metric(torchbf.energy_efficiency, tx=TX), DESIGN, "s")],
    "mimo_design": [case(functional.mimo_design, STACK, "c", num_streams=1)],
    "mmse_combiner": [case(functional.mmse_combiner, {"received": "bkrs", "analog_combiner": "brc", "noise": "b"})],
    "multi_user_precoder": [
        case(functional.multi_user_precoder, {"effective": "bkuc", "analog_precoder": "btc", **BUDGET, "weights": "bu"})
    ],
    "orthonormal_basis": [case(functional.orthonormal_basis, {"matrix": "btc", "energy": "b"})],
    "precoded_channel": [
        case(functional.precoded_channel, {"channel": "bkrt", "analog_precoder": "btc", "digital_precoder": "bkcs"})
    ],
    "pursue_combiner": [
        case(functional.pursue_combiner, {"received": "bkrs", "dictionary": "bra", "noise": "b"}, frontend=TX)
    ],
    "pursue_precoder": [case(functional.pursue_precoder, {"target": "bkts", "dictionary": "bta"}, frontend=TX)],
    "rate_gradient": [case(functional.rate_gradient, VIEW, num_streams=2)],
    "receive_covariance": [case(functional.receive_covariance, {"channel": "bkrt", "scale": "b"})],
    "receiver_view": [case(functional.receiver_view, {"channel": "bkrt", "analog_precoder": "btc", "snr": "b"})],
    "scale_to_power": [
        case(
            lambda digital, power: functional.scale_to_power(Design(None, digital), power),
            {"digital": "bkts", "power": "b"},
        )
    ],
    "spectral_efficiency": [case(metric(functional.spectral_efficiency), DESIGN, "s")],
    "stream_sinr": [case(metric(functional.stream_sinr), DESIGN)],
    "subspace_distance": [case(functional.subspace_distance, {"student": "btc", "teacher": "bts"})],
    "sum_rate_gradient": [case(functional.sum_rate_gradient, USERS_VIEW)],
    "tabu_search": [case(step(functional.tabu_search, 1), VIEW), case(step(functional.tabu_search, 1), USERS_VIEW)],
    "transmit_covariance": [case(functional.transmit_covariance, {"channel": "bkrt", "scale": "b"})],
    "transmit_stage": [
        case(functional.transmit_stage, {"channel": "bkrt", "analog_precoder": "btc", **BUDGET}, num_streams=2)
    ],
    "transmitter_view": [case(functional.transmitter_view, {"channel": "bkrt", "analog_combiner": "brc", "snr": "b"})],
    "user_rates": [
        case(metric(functional.user_rates), {"channel": "bkut", "analog": "btc", "digital": "bkcu", "noise": "b"})
    ],
    "wmmse_step": [case(functional.wmmse_step, {"gram": "bkuu", "mixing": "bkuu", "weights": "bku"})],
}

COUNTS = [
    ("Sounding", "9 tx antennas", lambda h: torchbf.Sounding(2, TX, 9)(h, 1.0)),
    ("alternating_minimization", "rf_chains=9", lambda h: functional.alternating_minimization(h.mT, Frontend(9))),
    ("capacity", "num_streams=5", lambda h: functional.capacity(h, 5)),
    ("climb", r"antennas, 2\)", lambda h: step(functional.climb, [0.1], 0.0)(h, gaussian(8, 3))),
    ("climb", "num_streams", lambda h: functional.climb(functional.RateObjective(h), gaussian(8, 2), TX, [0.1], 0.0)),
    ("digital_precoder", "num_streams=9", lambda h: functional.digital_precoder(h, gaussian(9, 8), 9)),
    ("effective_channel", "empty", lambda h: functional.effective_channel(h, gaussian(8, 0))),
    ("mode_gains", "count=5", lambda h: functional.mode_gains(h, 5)),
    ("rate_gradient", "num_streams=3", lambda h: functional.rate_gradient(h, gaussian(8, 2), 3)),
    ("singular_modes", "count=5", lambda h: functional.singular_modes(h, 5)),
    ("singular_vectors", "count=5", lambda h: functional.singular_vectors(h, 5)),
    ("tabu_search", r"antennas, 2\)", lambda h: step(functional.tabu_search, 1)(h, gaussian(8, 3))),
]
"""Calls on a channel ``(3, 5, 4, 8)`` with a number that does not fit an axis."""

NOTHING_TO_FIT = {"Measurements", "compare", "orthonormalizer"}
"""They hand a kernel only a Gram matrix that they form themselves, as estimators do, or only call beamformers."""


def tensor(name, shape):
    return torch.ones(shape, dtype=torch.float64) if name in REAL else gaussian(*shape)


def misfits(arguments, free):
    """Each argument with each shared axis one longer, and one shorter unless it would then broadcast."""
    letters = "".join(arguments.values())
    for name, axes in arguments.items():
        for place, axis in enumerate(axes):
            if letters.count(axis) > 1 and axis not in free:
                for size in {SIZES[axis] - 1, SIZES[axis] + 1} - {1}:
                    yield name, tuple(size if index == place else SIZES[a] for index, a in enumerate(axes))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", CASES)
def test_shapes_that_disagree_are_refused(name, backend):
    for call, arguments, free in CASES[name]:
        fitting = {key: tensor(key, [SIZES[axis] for axis in axes]) for key, axes in arguments.items()}
        with kernels.default_backend("torch"):
            call(**fitting)
        for key, shape in misfits(arguments, free):
            with kernels.default_backend(backend), pytest.raises(ValueError, match=r"\(\d+,|\d streams"):
                call(**fitting | {key: tensor(key, shape)})
                pytest.fail(f"{key} of shape {shape} was taken")


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("name", "message", "call"), COUNTS, ids=[name for name, *_ in COUNTS])
def test_numbers_that_do_not_fit_an_axis_are_refused(name, message, call, backend):
    with kernels.default_backend(backend), pytest.raises(ValueError, match=message):
        call(gaussian(3, 5, 4, 8))


@pytest.mark.parametrize("shape", [(6, 4, 16), (6, 8, 4), (6, 32, 4)])
@pytest.mark.parametrize(
    ("layer", "sample"),
    [
        (networks.DigitalStage(2), (3, 2, 16)),
        (networks.MultiUserDigitalStage(), (3, 2, 16)),
        (networks.MultiUserMimoDigitalStage(1), (2, 3, 2, 16)),
    ],
)
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_digital_stage_names_both_shapes_without_reading_a_value(layer, sample, shape, device):
    both = f"analog_precoder of shape {shape} does not fit channel of shape {(6, *sample)}"
    with pytest.raises(ValueError, match=re.escape(both)):
        layer(gaussian(6, *sample).to(device), gaussian(*shape).to(device))


def test_features_need_a_square_covariance():
    with pytest.raises(ValueError, match=r"\(3, 4, 8\) must be \(\.\.\., antennas, antennas\)"):
        networks.covariance_features(gaussian(3, 4, 8))


def test_only_batch_axes_and_marked_axes_broadcast():
    channel = (gaussian(6, 1, 3, 2, 4), "subcarriers users tx")
    for shape in [(), (1,), (2,), (5, 2), (7, 1, 5, 1)]:
        check_shapes(
            channel=channel, weights=(torch.ones(shape), "users?"), noise=(0.1, ""), analog=(None, "tx chains")
        )
    for shape, fault in [((1,), "differ in users"), ((5, 1, 2), "do not broadcast"), ((), "must be")]:
        with pytest.raises(ValueError, match=fault):
            check_shapes(channel=channel, weights=(torch.ones(shape), "users"))


@pytest.mark.parametrize("name", BEAMFORMERS)
def test_a_beamformer_refuses_a_budget_for_another_batch(name):
    module = BEAMFORMERS[name]()
    channel = model_for(module, 10, 4, 2).sample_paths(3, seeded())
    for key in ["power", "noise", *(["weights"] if module.multi_user else [])]:
        with pytest.raises(ValueError, match=rf"{key} has shape \(7,\)"):
            module(channel, **{key: torch.ones(7)})


@functools.cache
def named_by(value):
    """The library's functions and classes that the code of a function or class names."""
    if inspect.isclass(value):
        members = [member for base in value.__mro__ for member in vars(base).values()]
        return ours(getattr(member, "fget", getattr(member, "__func__", member)) for member in members)
    codes, names = [value.__code__], set()
    for code in codes:
        names |= set(code.co_names)
        codes += filter(inspect.iscode, code.co_consts)
    found = [value.__globals__[name] for name in names & value.__globals__.keys()]
    return ours(found + [vars(module).get(name) for module in filter(inspect.ismodule, found) for name in names])


def ours(values):
    """The library's functions and classes among these values. An instance stands for its class."""
    found = {inspect.unwrap(v) if inspect.isfunction(v) else v if inspect.isclass(v) else type(v) for v in values}
    # A front end leads to the search's steps too, but only the search calls those.
    return {value for value in found if value.__module__.startswith("torchbf")} - {Wiring}


def reaches_a_kernel(start):
    seen, latest = set(), ours([start])
    while latest:
        seen |= latest
        latest = set().union(*map(named_by, latest)) - seen
    return kernels.find in seen


def test_every_public_way_to_a_kernel_is_listed():
    public = {
        name: getattr(module, name) for module in (torchbf, functional, networks, pilots) for name in module.__all__
    }
    bases = (torchbf.Beamformer, torchbf.MultiUserBeamformer, torchbf.Maximize, pilots.Estimator)
    reaching = {
        name
        for name, value in public.items()
        if reaches_a_kernel(value) and not (inspect.isclass(value) and issubclass(value, bases))
    }
    assert sorted(reaching ^ {*CASES, *(name for name, *_ in COUNTS), *NOTHING_TO_FIT}) == []
