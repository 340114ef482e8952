"""Codebooks in other conventions: each refusal's or warning's advice is read from its text and followed."""

import ast
import re
import shlex
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
import yaml

import torchbf
from tests import commands
from tests.helpers import seeded
from torchbf import CodebookSelection, Frontend, Sounding, beam_indices, load_codebook, pilots

TX, RX = "analog_precoder_beams", "analog_combiner_beams"
ONE = Frontend(1)
pytestmark = pytest.mark.filterwarnings("error:each column")


def steering(antennas, beams):
    """Phases ``(antennas, beams)`` towards evenly spaced angles."""
    return np.pi * np.outer(range(antennas), np.sin(np.linspace(-1.3, 1.4, beams)))


def channels(tx=16, rx=1, samples=6):
    return torchbf.ClusteredChannel(tx, rx, 1).sample(samples, seeded(), dtype=torch.complex128)


def truth(h, weights):
    """The best beam's index and rate, for one receive antenna."""
    gains = abs(h[:, 0, 0].numpy() @ weights) ** 2 / (abs(weights) ** 2).sum(0)
    return gains.argmax(1), np.log2(1 + gains.max(1))


def remedies(message):
    """Each that a message offers, as arguments of ``load_codebook`` and as flags."""
    found = re.findall(r"load_codebook\(\.\.\., (.*?)\) \[(.*?)\]", str(message))
    calls = [(ast.parse(f"f({keys})", mode="eval").body.keywords, flags) for keys, flags in found]
    return [({key.arg: key.value.value for key in keys}, shlex.split(flags)) for keys, flags in calls]


def refused(h, codebook):
    with pytest.raises(ValueError) as caught:
        CodebookSelection(1, ONE, codebook=codebook)(h)
    return remedies(caught.value)


def check(solver, h, weights, **options):
    design, (labels, rates) = solver(h, **options), truth(h, weights)
    np.testing.assert_array_equal(beam_indices(solver, design)[TX][:, 0], labels)
    np.testing.assert_allclose(torchbf.spectral_efficiency(h, design), rates, rtol=1e-5)


def check_solve(h, weights, *flags):
    np.save("h.npy", h.numpy())
    commands.torchbf(*SOLVE, *flags)
    saved, (labels, rates) = np.load("out.npz"), truth(h, weights)
    np.testing.assert_array_equal(saved[TX][:, 0], labels)
    np.testing.assert_allclose(saved["rate"], rates, rtol=1e-5)


SOLVE = shlex.split(
    "solve h.npy --layout 'batch subcarrier rx tx' --streams 1 --chains 1 --digital-receiver "
    "--codebook w.npy -o out.npz"
)
SELECT = ("--solver", "codebook")
PHASES = steering(16, 12)
BEAMS, HALF = np.exp(1j * PHASES), (np.arange(16)[:, None] + np.arange(12)) % 16 < 8
CODES = {bits: np.round(PHASES * 2**bits / (2 * np.pi)).astype(int) % 2**bits for bits in (1, 2, 6)}
TAPER = np.hanning(18)[1:-1, None]
GIVEN = {  # what is given, what it means, and which of the remedies says so
    "radians": (np.angle(BEAMS), BEAMS, 0),
    "unwrapped radians": (PHASES, BEAMS, 0),
    "degrees": (np.angle(BEAMS, deg=True), BEAMS, 0),
    "whole degrees": (90 * CODES[2], 1j ** CODES[2], 0),
    "turns": (PHASES / (2 * np.pi) % 1, BEAMS, 0),
    "1-bit codes": (CODES[1], (-1.0) ** CODES[1], 0),
    "0 and π": (np.pi * CODES[1], (-1.0) ** CODES[1], 0),
    "2-bit codes": (CODES[2].astype(np.uint8), 1j ** CODES[2], 0),
    "2-bit codes from 1": (CODES[2] + 1, 1j ** CODES[2], 0),
    "6-bit codes": (CODES[6], np.exp(2j * np.pi * CODES[6] / 64), 0),
    "tapered signs": ((-1.0) ** CODES[1] * TAPER, (-1.0) ** CODES[1], 0),
    "tapered and half off": (BEAMS * TAPER * HALF, BEAMS * HALF, 0),
    "on and off": (1.0 * HALF, 1.0 * HALF, 1),
    "in rows": (BEAMS.T, BEAMS, 0),
    "in rows, as wᴴ h": (BEAMS.T.conj(), BEAMS, 1),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", GIVEN)
def test_the_advice_is_followed_in_python(name):
    (given, meant, remedy), h = GIVEN[name], channels()
    beams = load_codebook(given, **refused(h, given)[remedy][0])
    check(CodebookSelection(1, ONE, codebook=beams), h, meant)
    check(pilots.BeamSweep(Sounding(12, ONE, 16, codebook=beams), 1), h, meant, pilot_power=1e14)


@pytest.mark.parametrize("name", GIVEN)
def test_the_advice_is_followed_on_the_command_line(name, capsys):
    (given, meant, remedy), h = GIVEN[name], channels()
    np.save("w.npy", given)
    np.save("h.npy", h.numpy())
    check_solve(h, meant, *SELECT, *remedies(commands.refusal(capsys, *SOLVE, *SELECT))[remedy][1])


def test_two_pieces_of_advice_add_up():
    given, h = -np.degrees(PHASES).T, channels()
    turned = refused(h, given)[1][0]
    beams = load_codebook(given, **turned, **refused(h, load_codebook(given, **turned))[0][0])
    check(CodebookSelection(1, ONE, codebook=beams), h, BEAMS)


def test_a_layout_that_was_stated_wrongly_is_taken_back():
    h = channels()
    reading = refused(h, load_codebook(BEAMS, "beam antenna"))[0][0]
    check(CodebookSelection(1, ONE, codebook=load_codebook(BEAMS, **reading)), h, BEAMS)


@pytest.mark.parametrize(("given", "frontend"), [(CODES[2][:, :3] + 1, Frontend(8, "partial")), (PHASES[:2], ONE)])
def test_phases_do_not_pass_for_weights_on_few_antennas(given, frontend):
    with pytest.raises(ValueError, match=r"entries='(2-bit|radians)'"):
        Sounding(1, frontend, len(given), codebook=given)


@pytest.mark.parametrize("weights", [(-1.0) ** CODES[1], (-1.0) ** CODES[1] * HALF, BEAMS * HALF])
def test_signs_and_zeros_are_taken_as_they_are(weights):
    h, solver = channels(), CodebookSelection(1, ONE, codebook=weights + 1e-17)
    check(solver, h, weights)
    check(torchbf.Maximize(torchbf.objectives.SumRate(), solver, effort=0.01), h, weights)
    np.testing.assert_allclose(torchbf.compare({"own": solver}, h).samples("own"), truth(h, weights)[1], rtol=1e-5)


def test_elements_stay_off_in_learned_and_saved_soundings():
    hardware = {"rx": ONE, "rx_antennas": 16, "codebook": BEAMS * HALF, "rx_codebook": BEAMS * ~HALF}
    sounding = Sounding(12, Frontend(1, phase_bits=3), 16, learned=True, **hardware)
    sounding.phases.data += 0.3
    torchbf.save_model("model.pt", pilots.BeamSweep(sounding, 1))
    loaded = torchbf.load_model("model.pt").sounding
    for matrices, on in ((loaded.matrices, HALF), (loaded.rx_matrices, ~HALF)):
        assert {*map(tuple, (matrices[..., 0] != 0).tolist())} == {*map(tuple, on.T.tolist())}


def test_elements_that_are_off_have_no_code_and_are_scored():
    h, weights = channels(), 1j ** CODES[2] * HALF
    np.save("w.npy", weights)
    check_solve(h, weights, *SELECT, "--phase-bits", 2)
    codes = np.where(HALF, CODES[2], -1).T[truth(h, weights)[0]]
    np.testing.assert_array_equal(np.load("out.npz")["analog_precoder_codes"][..., 0], codes)
    commands.torchbf("score", "h.npy", "out.npz", "--layout", "batch subcarrier rx tx", "-o", "scored.npz")
    np.testing.assert_allclose(np.load("scored.npz")["rate"], truth(h, weights)[1], rtol=1e-5)


SQUARE = np.exp(1j * steering(32, 32))


@pytest.mark.parametrize(("remedy", "meant"), [(0, SQUARE), (1, SQUARE.conj()), (2, SQUARE.T)])
def test_each_remedy_for_beams_in_the_rows_of_a_square(remedy, meant):
    h = channels(32)
    with pytest.warns(UserWarning, match="only its rows look like beams") as caught:
        CodebookSelection(1, ONE, codebook=SQUARE.T)
    reading, flags = remedies(caught[0].message)[remedy]
    check(CodebookSelection(1, ONE, codebook=load_codebook(SQUARE.T, **reading)), h, meant)
    np.save("w.npy", SQUARE.T)
    check_solve(h, meant, *SELECT, *flags)
    check_solve(h, meant, "--estimator", "beam-sweep", "--pilot-frames", 32, "--pilot-snr-db", 140, *flags)


def test_rows_that_each_have_their_own_scale_are_not_called_tapered():
    given, h = (SQUARE * np.arange(1, 33)).T, channels(32)
    with pytest.warns(UserWarning, match="only its rows"):
        reading = refused(h, given)[0][0]
    check(CodebookSelection(1, ONE, codebook=load_codebook(given, **reading)), h, SQUARE)


@pytest.mark.parametrize(("remedy", "stored"), [(0, BEAMS.T), (1, BEAMS.T.conj())])
def test_a_receivers_advice_knows_that_it_conjugates_already(remedy, stored, capsys):
    h, flags = channels(1, 16), [*SOLVE[:8], *SELECT, "--rx-codebook", "w.npy", "-o", "out.npz"]
    np.save("w.npy", stored)
    np.save("h.npy", h.numpy())
    message = commands.refusal(capsys, *flags)
    assert re.findall("w. h", message) == ["wᴴ h", "wᵀ h"]
    commands.torchbf(*flags, *remedies(message)[remedy][1])
    labels, rates = truth(h.mT, (stored if remedy else stored.conj()).T)
    np.testing.assert_array_equal(np.load("out.npz")[RX][:, 0], labels)
    np.testing.assert_allclose(np.load("out.npz")["rate"], rates, rtol=1e-5)


def warns(codebook):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Sounding(1, ONE, len(codebook), codebook=codebook)
    return bool(caught)


def test_only_clear_cases_are_warned_of():
    rng = np.random.default_rng(0)
    planar = np.exp(1j * np.pi * np.stack(np.divmod(range(32), 8), 1) @ rng.uniform(-1, 1, (2, 32)))
    rounded = 1j ** np.round(np.angle(SQUARE) / (np.pi / 2)), np.sign(SQUARE.real)
    for beams in (SQUARE, np.exp(1j * steering(8, 8)), planar, *rounded):
        assert warns(beams.T) and not warns(beams)
    random = [1j ** rng.integers(4, size=(size, size)) for size in (4, 8, 16, 32) for _ in range(4)]
    assert not any(map(warns, [torchbf.dft_codebook(16), scipy.linalg.hadamard(16), *random]))


@pytest.mark.slow
def test_a_config_and_a_saved_model_keep_the_reading():
    h, reading = channels(32), {"path": "w.npy", "layout": "beam antenna", "conjugate": True, "entries": "degrees"}
    np.save("w.npy", -np.angle(SQUARE.T, deg=True))
    np.save("h.npy", h.numpy())
    arguments = {"num_streams": 1, "tx": {"rf_chains": 1}, "codebook": reading}
    config = {
        "file": {"path": "h.npy", "layout": "batch subcarrier rx tx"},
        "methods": [{"class_path": "torchbf.CodebookSelection", "init_args": arguments}],
    }
    with open("config.yaml", "w") as file:
        yaml.safe_dump(config, file)
    for source, output in (("config.yaml", "first"), ("first/config.yaml", "again")):
        commands.torchbf("compare", source, "-o", output)
        rate = np.genfromtxt(f"{output}/results.csv", delimiter=",", names=True)["rate"]
        assert rate == pytest.approx(truth(h, SQUARE)[1].mean(), rel=1e-4)
    torchbf.save_model("model.pt", CodebookSelection(1, ONE, codebook=reading))
    np.save("w.npy", np.zeros(1))
    check(torchbf.load_model("model.pt"), h, SQUARE)


def test_what_was_stated_is_not_asked_again_when_a_sweep_rebuilds_the_solver():
    h, beams = channels(32), load_codebook(SQUARE.T, "antenna beam")
    torchbf.save_model("model.pt", CodebookSelection(1, Frontend(2), codebook=beams))
    result = torchbf.compare({"own": torchbf.load_model("model.pt")}, h, sweep={"tx.rf_chains": [1]})
    np.testing.assert_allclose(result.samples("own", 1), truth(h, SQUARE.T)[1], rtol=1e-5)


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"path": BEAMS, "entries": "radians"}, "complex numbers does not hold radians"),
        ({"path": PHASES, "entries": "2-bit"}, "4 whole numbers in a row"),
        ({"path": CODES[6], "entries": "2-bit"}, "runs from 0 to 63"),
        ({"path": PHASES, "entries": "grad"}, "entries must be 'weights'"),
        ({"path": BEAMS, "layout": "rows"}, "layout must be one of"),
        ({"path": BEAMS, "conjugate": "no"}, "conjugate must be True or False"),
        ({"path": BEAMS, "oversampling": 2}, "has the keys path, oversampling"),
        ({"conjugate": True}, "takes path"),
    ],
)
def test_a_reading_that_cannot_be_is_refused(reading, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CodebookSelection(1, ONE, codebook=reading)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--solver codebook --codebook-conjugate", "describes the file of --codebook, which is not given"),
        ("--rx-codebook-entries radians", "--rx-codebook-entries does not apply to --solver coordinate-descent"),
    ],
)
def test_solve_drops_no_reading(flags, message, capsys):
    assert message in commands.refusal(capsys, "solve", "--samples", 1, *flags.split())
