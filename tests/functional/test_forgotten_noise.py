"""A metric that is not given the noise takes 1, and says so if the design was made for another."""

import functools
import inspect
import pickle
import warnings

import pytest
import torch
from torch.utils._pytree import tree_structure

import torchbf
from tests.helpers import clustered, gaussian
from torchbf import Design, Frontend, networks, spectral_efficiency

pytestmark = pytest.mark.filterwarnings("error:noise was left out")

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
