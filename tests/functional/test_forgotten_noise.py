"""A function that is not given the noise or the power takes 1, and says so if the design was made for another."""

import functools
import inspect
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_structure

import torchbf
from tests.helpers import clustered, gaussian
from tests.release.surface import public_values
from torchbf import Design, Frontend, networks, objectives, spectral_efficiency
from torchbf.kinds import KINDS

pytestmark = pytest.mark.filterwarnings("error:(noise|power) was left out")

CHANNEL, TX = clustered(rx=2), Frontend(2)
SOLVER = torchbf.EigenPhase(2, TX, backend="torch")
USERS = torchbf.MultiUserHybrid(TX, "rzf", backend="torch")
METRICS = [
    (spectral_efficiency, SOLVER),
    (torchbf.stream_sinr, SOLVER),
    (torchbf.user_rates, USERS),
    (functools.partial(torchbf.energy_efficiency, tx=TX), USERS),
]


def reminded(noise="0.01"):
    return pytest.warns(UserWarning, match=f"noise was left out.*made for noise={noise};")


@pytest.mark.parametrize(("metric", "solver"), METRICS)
def test_the_value_stays_and_one_warning_points_at_the_call(metric, solver):
    design = solver(CHANNEL, 1.0, 0.01)
    with reminded() as caught:
        value = metric(CHANNEL, design)
    assert [warning.filename for warning in caught] == [__file__]
    assert torch.equal(value, metric(CHANNEL, design, 1.0))
    assert torch.equal(value, metric(channel=CHANNEL, design=design, noise=1.0))
    assert torch.equal(value, metric(CHANNEL, Design(**design.stages(), kind=design.kind)))
    assert inspect.signature(metric).parameters["noise"].default == 1.0


def takers_of_a_design():
    """Each public function or method that takes a design, with each of ``noise`` and ``power`` that has a default."""
    found = set()
    for value in (value for named in public_values().values() for value in named.values()):
        members = [name for name in dir(value) if not name.startswith("_")] if inspect.isclass(value) else [None]
        for member in members:
            if inspect.isfunction(function := value if member is None else getattr(value, member)):
                parameters = inspect.signature(function).parameters
                if any(name == "design" or "Design" in str(p.annotation) for name, p in parameters.items()):
                    optional = [name for name, p in parameters.items() if p.default is not p.empty]
                    found |= {(value, member, name) for name in optional if name in ("noise", "power")}
    return sorted(found, key=lambda case: (case[0].__name__, str(case[1:])))


def ready_to_call(owner, member):
    """The function or the bound method, and a beamformer whose design fits it."""
    if member is None:
        return owner, SOLVER if owner is spectral_efficiency else USERS
    if owner is torchbf.kinds.LinkKind:
        return getattr(KINDS["multi-user"], member), USERS
    offered = {"covariance": objectives.radar_covariance(11, [0]), "weight": 1.0, "num_streams": 1, "tx": TX}
    offered |= {"objective": objectives.SumRate(), "base": USERS, "effort": 0, "impairments": "Dac(3)"}
    made = owner(**{name: offered[name] for name in inspect.signature(owner).parameters if name in offered})
    return made if member == "forward" else getattr(made, member), made if hasattr(made, "solve") else USERS


@pytest.mark.slow
def test_every_function_that_takes_a_design_warns_of_each_default():
    cases = takers_of_a_design()
    assert {(objectives.MinRate, "forward", "noise"), (torchbf.functional.scale_to_power, None, "power")} <= {*cases}
    for owner, member, left_out in cases:
        function, solver = ready_to_call(owner, member)
        channel = gaussian(3, 2, 2, 2, 11) if getattr(solver, "sample_axes", 3) == 4 else CHANNEL
        design = solver(channel, 4.0, 0.01)
        design = design.map(torch.clone)
        design.digital_precoder.mul_(0.5)  # so that its own power is not the one that it was made for
        names = inspect.signature(getattr(function, "forward", function)).parameters
        offered = {"channel": channel, "design": design, "start": design, "power": 4.0, "noise": 0.01, "tx": TX}
        given = {name: value for name, value in offered.items() if name in names}
        function(**given)
        made_for = given.pop(left_out)
        with pytest.warns(UserWarning, match=f"{left_out} was left out.*made for {left_out}={made_for:g};") as caught:
            function(**given)
        assert [warning.filename for warning in caught] == [__file__], (owner, member)


def test_an_objective_that_is_given_the_same_noise_has_the_true_value():
    design = USERS(CHANNEL, 1.0, 0.01)
    with pytest.warns(UserWarning, match="so MinRate takes it as 1.*pass the same noise here, or noise=1.0"):
        objectives.MinRate()(CHANNEL, design)
    heard = abs(CHANNEL.numpy() @ design.precoder.numpy()) ** 2
    signal = heard.diagonal(axis1=2, axis2=3)
    for noise in (0.01, 1.0):
        rates = np.log2(1 + signal / (heard.sum(-1) - signal + noise)).mean(1)
        np.testing.assert_allclose(objectives.MinRate()(CHANNEL, design, noise), rates.min(-1))
        np.testing.assert_allclose(objectives.SumRate()(CHANNEL, design, noise), rates.sum(-1))


def test_the_sensing_error_warns_only_where_the_designs_own_power_is_not_the_budget():
    covariance, channel = objectives.radar_covariance(11, [0]), CHANNEL * torch.tensor([1, 1, 0])[:, None, None, None]
    error, design = objectives.SensingError(covariance), USERS(channel, 4.0)
    torch.testing.assert_close(error(channel[:2], design[:2]), error(channel, design, power=4.0)[:2])
    with pytest.warns(UserWarning, match="power was left out, so SensingError takes it as 0.*made for power=4;"):
        error(channel, design)
    assert error(channel, design, power=4.0)[2] == pytest.approx(16 * np.linalg.norm(covariance) ** 2)


def test_a_scaled_design_keeps_its_noise_and_notes_its_new_power():
    scaled = torchbf.functional.scale_to_power(SOLVER(CHANNEL, 1.0, 0.01), 3.0)
    with reminded():
        spectral_efficiency(CHANNEL, scaled)
    with pytest.warns(UserWarning, match="made for power=3; pass the same power here, or power=1.0"):
        torchbf.functional.scale_to_power(scaled)
    for power in (3.0, 1.0):
        sent = abs(torchbf.functional.scale_to_power(scaled, power).precoder.numpy()) ** 2
        np.testing.assert_allclose(sent.sum((2, 3)), power)


def test_joined_designs_keep_each_samples_noise():
    joined = Design.cat([SOLVER(CHANNEL, 1.0, torch.full((3,), noise)) for noise in (1.0, 0.25)])
    spectral_efficiency(CHANNEL, joined[:3])
    with reminded("0.25"):
        spectral_efficiency(CHANNEL, joined[3:])


@pytest.mark.parametrize("budget", [(), (100.0,), (100.0, 1), (100.0, torch.ones(3))])
def test_a_design_for_unit_noise_gives_no_warning(budget):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        spectral_efficiency(CHANNEL, SOLVER(CHANNEL, *budget))
    assert caught == []


@pytest.mark.parametrize(
    "change",
    [
        lambda design: design[1],
        lambda design: design.to(torch.complex64),
        Design.detach,
        lambda design: Design.cat([design[:1], design[1:]]),
        lambda design: pickle.loads(pickle.dumps(design)),
    ],
)
def test_the_note_follows_the_design(change):
    with reminded():
        spectral_efficiency(channel=CHANNEL, design=change(SOLVER(CHANNEL, noise=0.01)))


def test_each_sample_keeps_its_own_noise():
    design = SOLVER(CHANNEL, 1.0, torch.tensor([1.0, 0.5, 0.25]))
    spectral_efficiency(CHANNEL, design[0])
    with reminded("0.25"):
        spectral_efficiency(CHANNEL, design[2])


def test_a_digital_stage_notes_the_noise_too():
    with reminded():
        spectral_efficiency(CHANNEL, networks.DigitalStage(2)(CHANNEL, gaussian(3, 11, 2).sgn(), noise=0.01))


def test_the_note_reads_no_value_and_is_no_part_of_the_tree():
    design = SOLVER(CHANNEL.to("meta"), 1.0, torch.ones(3, device="meta"))
    assert tree_structure(design) == tree_structure(SOLVER(CHANNEL, 1.0, 0.01)) == tree_structure(SOLVER(CHANNEL))


@pytest.mark.slow
def test_another_noise_compiles_nothing_anew():
    torch.compiler.reset()
    solver = torch.compile(SOLVER, backend="eager")
    energy = torch.compile(lambda design: design.detach().digital_precoder.abs().sum(), backend="eager", fullgraph=True)
    for noise in (0.1, 0.3):  # torch takes a float argument for a constant until it has seen two
        energy(solver(CHANNEL, 1.0, noise))
    with torch.compiler.set_stance("fail_on_recompile"):
        for noise in (0.2, 1.0, 0.01):
            energy(design := solver(CHANNEL, 1.0, noise))
    with reminded():
        spectral_efficiency(CHANNEL, design)
