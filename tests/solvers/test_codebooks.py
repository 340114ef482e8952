"""Codebooks, and choosing from them, against NumPy and against exhaustive search."""

import itertools

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch

import torchbf
from tests import commands
from tests.helpers import seeded
from torchbf import (
    CodebookSelection,
    DftCodebook,
    Frontend,
    MultiUserCodebookSelection,
    MultiUserMimoCodebookSelection,
    Sounding,
    beam_indices,
    dft_codebook,
    functional,
    pilots,
)
from torchbf.ascent import selection
from torchbf.networks import PilotNetwork
from torchbf.networks.recipes import construct, fingerprint

TX, RX = "analog_precoder_beams", "analog_combiner_beams"


def channels(samples, tx=6, rx=4, subcarriers=3):
    return torchbf.ClusteredChannel(tx, rx, subcarriers).sample(samples, seeded(), dtype=torch.complex128)


def users(samples, count=3, rx=1):
    model = torchbf.IndependentUsers(torchbf.ClusteredChannel(6, rx, 2), count)
    return model.sample(samples, seeded(), dtype=torch.complex128)


def random_codebook(antennas, beams, seed=0):
    return np.exp(2j * np.pi * np.random.default_rng(seed).random((antennas, beams)))


def water_filled(h, precoder, combiner, streams, snr):
    """The single-user rate behind two analog matrices."""
    h = h if combiner is None else scipy.linalg.orth(combiner).conj().T @ h
    total = 0
    for gains in snr * np.linalg.svd(h @ scipy.linalg.orth(precoder), compute_uv=False)[:, :streams] ** 2:
        levels = [(1 + (1 / gains[:n]).sum()) / n for n in range(1, len(gains) + 1)]
        total += np.log2(np.maximum(1, min(levels) * gains)).sum()
    return total / len(h)


def greedy(rate, beams, chains):
    chosen = []
    for _ in range(chains):
        chosen.append(max(set(range(beams)) - {*chosen}, key=lambda beam: rate([*chosen, beam])))
    return chosen


def test_the_dft_is_numpys():
    np.testing.assert_allclose(dft_codebook(5), 5 * np.fft.ifft(np.eye(5)), atol=1e-14)
    np.testing.assert_allclose(dft_codebook(5, 3), 15 * np.fft.ifft(np.eye(5), 15), atol=1e-14)
    planar = 24 * np.fft.ifft2(np.eye(6).reshape(6, 2, 3), (4, 6)).reshape(6, 24)
    np.testing.assert_allclose(dft_codebook(6, 2, rows=2), planar, atol=1e-14)


@pytest.mark.parametrize(("order", "rows", "index"), [("row", 2, 1 * 8 + 6), ("column", 4, 6 * 4 + 1)])
def test_a_path_is_given_the_planar_beam_that_points_at_it(order, rows, index):
    elevation = torch.tensor([2 * 1 / 4], dtype=torch.float64).asin()
    azimuth = ((2 * 6 / 8 - 2) / elevation.cos()).asin()
    h = torchbf.UniformArray(4, 2, order=order).steering(azimuth, elevation).mH[None]
    solver = CodebookSelection(1, Frontend(1), codebook=DftCodebook(2, rows))
    design = solver(h)
    assert beam_indices(solver, design)[TX].tolist() == [index]
    assert torchbf.spectral_efficiency(h, design).item() == pytest.approx(1)


@pytest.mark.parametrize("snr", [0.05, 20.0])
def test_without_sweeps_it_is_the_plain_greedy_choice(snr):
    h, tx, rx = channels(4), random_codebook(6, 9), random_codebook(4, 5, 1)
    solver = CodebookSelection(2, Frontend(3), Frontend(2), codebook=tx, rx_codebook=rx, sweeps=0)
    design = solver(h, snr)
    indices, rates = beam_indices(solver, design), torchbf.spectral_efficiency(h, design)
    for n, own in enumerate(h.numpy()):
        sent = greedy(lambda beams, own=own: water_filled(own, tx[:, beams], None, 2, snr), 9, 3)
        heard = greedy(lambda beams, own=own, sent=sent: water_filled(own, tx[:, sent], rx[:, beams], 2, snr), 5, 2)
        assert (indices[TX][n].tolist(), indices[RX][n].tolist()) == (sent, heard)
        np.testing.assert_allclose(design.analog_precoder[n], tx[:, sent], atol=1e-14)
        assert rates[n].item() == pytest.approx(water_filled(own, tx[:, sent], rx[:, heard], 2, snr))


def best_rates(h, sent, heard, streams, snr=1.0):
    return np.array([max(water_filled(own, v, w, streams, snr) for v in sent for w in heard) for own in h.numpy()])


@pytest.mark.parametrize(("oversampling", "sweeps"), [(1, 0), (1, 1), (4, 1)])
def test_one_chain_at_each_end_gets_the_best_pair(oversampling, sweeps):
    h, beams = channels(200 // oversampling**2, 32, 8, 1), DftCodebook(oversampling)
    solver = CodebookSelection(1, Frontend(1), Frontend(1), codebook=beams, rx_codebook=beams, sweeps=sweeps)
    heard = np.fft.fft(np.fft.ifft(h[:, 0].numpy(), 32 * oversampling), 8 * oversampling, axis=1)
    labels = beam_indices(solver, solver(h))
    assert (labels[RX] * 32 * oversampling + labels[TX])[:, 0].tolist() == [*abs(heard).reshape(len(h), -1).argmax(1)]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("tx", "rx"),
    [
        (Frontend(2), Frontend(2)),
        (Frontend(2, "partial"), Frontend(2, "partial")),
        (Frontend(3, "partial", 2), None),
        (Frontend(3, phase_bits=1), Frontend(2)),
    ],
)
def test_few_choices_give_the_best_of_all(tx, rx):
    def matrices(codebook, frontend):
        chains, rounded = frontend.rf_chains, functional.unit_phase(torch.from_numpy(codebook), frontend.phase_bits)
        sets = itertools.product(range(codebook.shape[1]), repeat=chains)
        sets = [own for own in sets if frontend.connection == "partial" or own == tuple(sorted(own))]
        return [(rounded[:, own] * frontend.mask(len(codebook))).numpy() for own in sets]

    h, sent, heard = channels(6, subcarriers=1), random_codebook(6, 5), random_codebook(4, 3, 1)
    solver = CodebookSelection(2, tx, rx, codebook=sent, rx_codebook=heard if rx else None)
    best = best_rates(h, matrices(sent, tx), matrices(heard, rx) if rx else [None], 2, 10.0)
    np.testing.assert_allclose(torchbf.spectral_efficiency(h, solver(h, 10.0)), best, rtol=2e-5)


def test_paths_and_an_snr_for_each_sample_are_searched_in_parts(monkeypatch):
    paths = torchbf.ClusteredChannel(6, 4, 2).sample_paths(8, seeded(), dtype=torch.complex128)
    sent, heard = ([dft_codebook(n).numpy()[:, own] for own in itertools.combinations(range(n), 2)] for n in (6, 4))
    monkeypatch.setattr(selection, "_HELD_RATES", 300)
    h, snr = paths.dense(), torch.logspace(-1, 2, 8, dtype=torch.float64)
    design = CodebookSelection(2, Frontend(2), Frontend(2))(paths, snr)
    best = best_rates(h * snr.sqrt()[:, None, None, None], sent, heard, 2)
    np.testing.assert_allclose(torchbf.spectral_efficiency(h, design), best, rtol=2e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("connection", ["full", "partial"])
def test_the_search_for_many_choices_against_exhaustive_search(connection, monkeypatch):
    monkeypatch.setattr("torchbf.solvers.codebook._MOST_FOR_ONE_USER", 0)
    h, tx, rx, frontend = channels(12), dft_codebook(6).numpy(), dft_codebook(4).numpy(), Frontend(2, connection)
    sent = [tx[:, beams] * frontend.mask(6).numpy() for beams in itertools.product(range(6), repeat=2)]
    pairs = [*itertools.product(sent, (rx[:, beams] for beams in itertools.combinations(range(4), 2)))]
    best = np.array([max(water_filled(own, *pair, 2, 1.0) for pair in pairs) for own in h.numpy()])
    solvers = (CodebookSelection(2, frontend, Frontend(2), sweeps=sweeps) for sweeps in (0, 1, 3))
    shares = np.stack([torchbf.spectral_efficiency(h, solver(h)).numpy() for solver in solvers]) / best
    assert (np.diff(shares, axis=0) > -1e-9).all() and (shares < 1 + 1e-9).all()
    assert shares[1].mean() > max(0.99, shares[0].mean()) and (shares[1] > 1 - 1e-9).mean() > 0.7


def exhaustive_users(h, tx, weights):
    rates, chains = [], tx.rf_chains
    full = tx.connection == "full"
    for beams in itertools.combinations(range(6), chains) if full else itertools.product(range(6), repeat=chains):
        analog = (dft_codebook(6)[:, beams] * tx.mask(6)).expand(len(h), -1, -1)
        digital = functional.multi_user_precoder(h @ analog[:, None], analog, 5.0, 1.0, weights)
        rates.append(torchbf.user_rates(h, torchbf.Design(analog, digital)) @ weights)
    return torch.stack(rates).amax(0)


@pytest.mark.parametrize("tx", [Frontend(1), Frontend(2), Frontend(3), Frontend(2, "partial")])
def test_weighted_users_against_exhaustive_search(tx):
    h, weights = users(24), torch.tensor([3.0, 1.0, 0.2], dtype=torch.float64)
    design = MultiUserCodebookSelection(tx)(h, 5.0, weights=weights)
    shares = torchbf.user_rates(h, design) @ weights / exhaustive_users(h, tx, weights)
    assert shares.max() < 1 + 1e-4 and shares.min() > 1 - 1e-4


@pytest.mark.slow
def test_users_with_several_antennas_against_exhaustive_search():
    h, rates = users(16, 2, 3), []
    for sent, heard in itertools.product(itertools.combinations(range(6), 2), itertools.product(range(3), repeat=2)):
        analog = (
            dft_codebook(6)[:, sent].expand(16, -1, -1),
            dft_codebook(3).T[[*heard], :, None].expand(16, -1, -1, -1),
        )
        rates.append(torchbf.user_rates(h, functional.mimo_design(h, *analog, 1)).sum(-1))
    solver = MultiUserMimoCodebookSelection(1, Frontend(2), Frontend(1))
    design = solver(h)
    shares = torchbf.user_rates(h, design).sum(-1) / torch.stack(rates).amax(0)
    assert shares.max() < 1 + 1e-4 and shares.min() > 1 - 1e-4
    torch.testing.assert_close(dft_codebook(3).T[beam_indices(solver, design)[RX]].mT, design.analog_combiner)


def test_the_choice_does_not_depend_on_how_many_beams_are_tried_at_once(monkeypatch):
    h, solver = channels(3), CodebookSelection(2, Frontend(2), Frontend(2))
    expected = solver(h).precoder
    monkeypatch.setattr(selection, "_WORKING_ENTRIES", 150)
    torch.testing.assert_close(solver(h).precoder, expected)


def test_a_blocked_channel_gets_distinct_beams():
    solver = CodebookSelection(1, Frontend(3))
    assert beam_indices(solver, solver(0 * channels(1)))[TX].tolist() == [[0, 1, 2]]


def test_subarrays_may_have_beams_of_their_own():
    codebook = scipy.linalg.block_diag(random_codebook(3, 2), 0.1 * random_codebook(3, 4, 1))
    solver = CodebookSelection(2, Frontend(2, "partial"), codebook=codebook)
    design = solver(channels(6))
    indices = beam_indices(solver, design)[TX]
    assert (indices[:, 0] < 2).all() and (indices[:, 1] >= 2).all()
    torch.testing.assert_close(torch.from_numpy(codebook).sgn().T[indices].mT, design.analog_precoder)


def test_coarse_phases_are_rounded_alike_in_either_precision():
    h, solver = channels(6, 8), CodebookSelection(2, Frontend(2, phase_bits=1), codebook=DftCodebook(2))
    wide, narrow = solver(h), solver(h.to(torch.complex64))
    assert torch.equal(wide.analog_precoder.to(torch.complex64), narrow.analog_precoder)
    assert torch.equal(beam_indices(solver, wide)[TX], beam_indices(solver, narrow)[TX])


def test_one_bit_keeps_the_dfts_opposite_beams_apart():
    beams = Sounding(8, Frontend(2, phase_bits=1), 16, codebook=DftCodebook()).matrices.transpose(0, 1).flatten(1)
    turned = np.sign(np.cos(2 * np.pi * np.outer(range(16), range(16)) / 16 + np.pi / 4 - 0.01))
    assert {*map(tuple, beams.real.T.tolist())} == {*map(tuple, turned.T.tolist())}
    assert abs(np.diag(turned[:, 1:8].T @ turned[:, :8:-1])).max() < 16  # no beam is its opposite again


def test_a_search_on_another_objective_keeps_to_the_codebook():
    h, base = users(2), MultiUserCodebookSelection(Frontend(3))
    fair = torchbf.Maximize(torchbf.objectives.MinRate(), base, effort=0.02)
    first, design = base(h), fair(h)
    torch.testing.assert_close(dft_codebook(6).T[beam_indices(fair, design)[TX]].mT, design.analog_precoder)
    assert (torchbf.user_rates(h, design).amin(-1) > torchbf.user_rates(h, first).amin(-1)).all()
    with pytest.raises(ValueError, match="not a beam of codebook"):
        fair(h, start=torchbf.MultiUserHybrid(Frontend(3))(h))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"codebook": random_codebook(9, 6)}, r"\(6 antennas, beams\), got \(9, 6\); to swap its axes"),
        ({"codebook": random_codebook(6, 4) * np.hanning(8)[1:-1, None]}, "beam 0 of codebook.*differ in modulus"),
        ({"codebook": random_codebook(6, 4) * [1, 1, 0, 1]}, "beam 2 of codebook, whose entries are zero"),
        ({"codebook": random_codebook(6, 1)}, "1 beams that chain 0 can set, too few"),
        ({"codebook": np.full((6, 4), np.nan)}, "codebook has NaN"),
        ({"codebook": np.ones(6)}, r"shape \(antennas, beams\), got \(6,\)"),
        ({"codebook": 4}, "a matrix, a file or a DftCodebook, got int"),
        ({"codebook": DftCodebook(rows=4)}, "6 antennas cannot have 4 rows"),
        ({"rx_codebook": dft_codebook(4)}, "rx_codebook needs a hybrid receiver"),
    ],
)
def test_bad_codebooks_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CodebookSelection(1, Frontend(2), **options)(channels(1))
    with pytest.raises((ValueError, TypeError), match=message):
        Sounding(1, Frontend(2), 6, **options)


def test_what_has_no_codebook_is_refused():
    for frontend, words in ((Frontend(2, "dynamic"), "dynamic"), (Frontend(2, delays=2), "delay lines")):
        with pytest.raises(ValueError, match=words):
            MultiUserCodebookSelection(frontend)
    other = torchbf.EigenPhase(1, Frontend(2))
    with pytest.raises(ValueError, match="EigenPhase does not take its beams from a codebook"):
        beam_indices(other, other(channels(1)))
    with pytest.raises(ValueError, match="column 0 is not a beam"):
        beam_indices(CodebookSelection(1, Frontend(2)), other(channels(1)))


def test_files(tmp_path):
    square = random_codebook(4, 4)
    np.save(tmp_path / "one.npy", square)
    for name, more in (("one.mat", {"N": 4}), ("two.mat", {"hadamard": scipy.linalg.hadamard(4)})):
        scipy.io.savemat(tmp_path / name, {"W": square, **more})
    for name in ("one.npy", "one.mat", "two.mat:W"):
        np.testing.assert_array_equal(torchbf.load_codebook(tmp_path / name), square)
    np.testing.assert_array_equal(torchbf.load_codebook(f"{tmp_path}/two.mat:hadamard"), scipy.linalg.hadamard(4))
    for name, message in (("two.mat", "several matrices.*two.mat:"), ("two.mat:V", "no array 'V'")):
        with pytest.raises(ValueError, match=message):
            torchbf.load_codebook(tmp_path / name)


def sounded(sounding, codebook, matrices="matrices"):
    """The index of each frame's and chain's beam."""
    overlaps = (torch.as_tensor(codebook).mH @ getattr(sounding, matrices).to(torch.complex128)).abs()
    torch.testing.assert_close(overlaps.amax(1), getattr(sounding, matrices).abs().sum(1).double())
    return overlaps.argmax(1)


def test_a_sounding_passes_through_its_codebook():
    tx, rx = random_codebook(6, 7), random_codebook(4, 3, 1)
    whole = sounded(Sounding(5, Frontend(2), 6, codebook=tx), tx)
    assert {*whole[:4].flatten().tolist()} == {*range(7)} and torch.equal(whole[4], whole[0])
    assert torch.equal(sounded(Sounding(2, Frontend(2), 6, codebook=tx), tx), whole[:2])
    each = sounded(Sounding(7, Frontend(2, "partial"), 6, codebook=tx), tx)
    assert torch.equal(each.sort(0).values, torch.arange(7)[:, None].expand(-1, 2))
    both = Sounding(12, Frontend(2), 6, rx=Frontend(1), rx_antennas=4, codebook=tx, rx_codebook=rx)
    frames = zip(sounded(both, tx).tolist(), sounded(both, rx, "rx_matrices").tolist(), strict=True)
    assert len({pair for frame in frames for pair in itertools.product(*frame)}) == 7 * 3


def test_two_ends_each_pass_through_their_beams_before_the_pairs():
    both = Sounding(4, Frontend(2), 8, rx=Frontend(2), rx_antennas=8, codebook=DftCodebook())
    for matrices in ("matrices", "rx_matrices"):
        assert sounded(both, dft_codebook(8), matrices).flatten().sort().values.tolist() == [*range(8)]


def test_stored_phases_do_not_replace_a_fixed_codebook():
    stored = Sounding(2, Frontend(2), 6, codebook=random_codebook(6, 5)).state_dict()
    Sounding(2, Frontend(2), 6, codebook=random_codebook(6, 5)).load_state_dict(stored)
    with pytest.raises(ValueError, match="other pilot beams"):
        Sounding(2, Frontend(2), 6, codebook=DftCodebook()).load_state_dict(stored)


def test_few_frames_cover_both_sides_of_a_planar_codebook():
    indices = sounded(Sounding(2, Frontend(4), 64, codebook=DftCodebook(rows=8)), dft_codebook(64, rows=8))
    assert len((indices % 8).unique()) >= 7 and len((indices // 8).unique()) >= 6


@pytest.mark.parametrize("tx", [Frontend(1), Frontend(1, phase_bits=2)])
def test_a_whole_sweep_without_noise_finds_the_strongest_beam(tx):
    h, codebook = users(8, 1), random_codebook(6, 9)
    sweep = pilots.MultiUserBeamSweep(Sounding(9, tx, 6, codebook=codebook))
    beams = functional.project_analog(torch.from_numpy(codebook).T[..., None], tx)[..., 0].T
    strongest = (h @ beams).abs().square().sum((1, 2)).argmax(-1)
    assert torch.equal(beam_indices(sweep, sweep(h, pilot_power=1e12))[TX][:, 0], strongest)


def test_a_saved_model_needs_no_file_and_tells_codebooks_apart(tmp_path):
    h, path, digests = users(2), str(tmp_path / "beams.npy"), set()
    for seed in range(2):
        np.save(path, random_codebook(6, 5, seed))
        sounding = construct(Sounding, frames=2, frontend=Frontend(2), antennas=6, codebook=path)
        models = [
            construct(MultiUserCodebookSelection, tx=Frontend(2), codebook=path),
            construct(PilotNetwork, sounding=sounding, profiles=2, steps=1),
            MultiUserCodebookSelection(Frontend(2), codebook=DftCodebook(2 + seed)),
        ]
        digests |= {fingerprint(model).partition("-")[0] for model in models}
    assert len(digests) == 6
    (tmp_path / "beams.npy").unlink()
    for model in models:
        torchbf.save_model(tmp_path / "model.pt", model)
        designs = []
        for own in (model, torchbf.load_model(tmp_path / "model.pt")):
            torch.manual_seed(0)
            designs.append(own(h).precoder)
        torch.testing.assert_close(*designs)


@pytest.mark.parametrize(
    "how", [("--solver", "codebook"), ("--estimator", "beam-sweep", "--pilot-frames", 8)], ids=["selection", "sweep"]
)
def test_solve_saves_the_indices(tmp_path, monkeypatch, how):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", channels(3).numpy())
    np.save("beams.npy", tx := random_codebook(6, 8))
    options = ("--layout", "batch subcarrier rx tx", "--chains", 2, "--codebook", "beams.npy")
    commands.torchbf("solve", "h.npy", *options, *how, "--codebook-oversampling", 2, "-o", "out.mat")
    saved = torchbf.load_results("out.mat")
    torch.testing.assert_close(
        torch.from_numpy(tx).T[saved.arrays[TX]].mT, saved.design.analog_precoder, atol=1e-5, rtol=0
    )
    torch.testing.assert_close(
        dft_codebook(4, 2).T[saved.arrays[RX]].mT, saved.design.analog_combiner, atol=1e-5, rtol=0
    )


def test_solve_does_not_write_over_the_codebook(tmp_path, capsys):
    np.savez(path := tmp_path / "beams.npz", W=dft_codebook(64))
    flags = ("solve", "--solver", "codebook", "--codebook", f"{path}:W", "-o", path)
    assert "holds the codebook" in commands.refusal(capsys, *flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--codebook-oversampling 2", "--codebook-oversampling does not apply to --solver coordinate-descent"),
        ("--model pilots-2 --codebook-rows 2", "--codebook-rows does not apply to --model"),
        ("--solver codebook --users 2 --rx-codebook-rows 2", "--rx-codebook-rows needs a hybrid receiver"),
        ("--solver codebook --codebook f.npy --codebook-rows 2", "--codebook-rows describes a DFT"),
        ("--solver codebook --users 2 --codebook f.npy --codebook-oversampling 2", "oversampling describes a DFT"),
    ],
)
def test_solve_drops_no_option(flags, message, capsys):
    with pytest.raises(SystemExit) as caught:
        commands.torchbf("solve", "--samples", 1, *flags.split())
    assert message in f"{caught.value} {capsys.readouterr().err}"


def test_a_comparison_sweeps_the_oversampling_of_those_that_have_one():
    h = channels(4)
    methods = {"beams": CodebookSelection(1, Frontend(1)), "paper": torchbf.CoordinateDescent(1, Frontend(1))}
    result = torchbf.compare(methods, h, sweep={"codebook.oversampling": [1, 4]})
    for value in (1, 4):
        expected = [
            max(water_filled(own, b[:, None], None, 1, 1.0) for b in dft_codebook(6, value).T.numpy())
            for own in h.numpy()
        ]
        np.testing.assert_allclose(result.samples("beams", value), expected, rtol=1e-5)


@pytest.mark.slow
def test_that_sweep_reaches_the_codebooks_inside_methods(tmp_path):
    def methods(oversampling):
        beams, tx = DftCodebook(oversampling), Frontend(2)
        inner = CodebookSelection(1, tx, codebook=beams)
        return {
            "plain": inner,
            "sweep": pilots.BeamSweep(Sounding(9, tx, 6, codebook=beams), 1),
            "estimated": pilots.EstimateAndSolve(Sounding(3, tx, 6), pilots.LeastSquares(), inner),
            "searched": torchbf.Maximize(torchbf.objectives.SumRate(), inner, effort=0),
        }

    model, sweep = torchbf.ClusteredChannel(6, 2, 2), {"codebook.oversampling": [1, 3]}
    swept = torchbf.compare(methods(1), model, samples=4, sweep=sweep, output=tmp_path / "first")
    built = torchbf.compare(methods(3), model, samples=4)
    for name in methods(1):
        np.testing.assert_allclose(swept.samples(name, 3), built.samples(name), rtol=1e-5)
        assert not np.allclose(swept.samples(name, 1), built.samples(name), rtol=1e-3)
    alone = torchbf.compare({"sweep": methods(1)["sweep"]}, model, samples=4, sweep=sweep)
    np.testing.assert_allclose(alone.samples("sweep", 3), built.samples("sweep"), rtol=1e-5)
    commands.torchbf("compare", tmp_path / "first/config.yaml", "-o", tmp_path / "again")
    assert (tmp_path / "again/results.csv").read_text() == (tmp_path / "first/results.csv").read_text()
