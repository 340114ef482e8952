import numpy as np
import pytest
import torch

from tests.helpers import clustered, gaussian, seeded
from torchbf import (
    AltMin,
    Asymptotic,
    ClusteredChannel,
    CoordinateDescent,
    EigenPhase,
    Frontend,
    FullyDigital,
    OrthogonalMatchingPursuit,
    RateAscent,
    functional,
    spectral_efficiency,
)

FULL, PARTIAL = Frontend(4), Frontend(4, "partial")


def mean_rate(channel, solver, power=1.0):
    return spectral_efficiency(channel, solver(channel, power)).mean().item()


@pytest.mark.slow
def test_fig4_references_and_orderings():
    paths = ClusteredChannel().sample_paths(200, seeded())
    assert mean_rate(paths, Asymptotic(2, FULL, FULL)) / functional.capacity(paths, 2).mean() == pytest.approx(
        0.871, abs=0.01
    )
    channel = paths[:20].dense()
    extraction = mean_rate(channel, AltMin(2, FULL, FULL, variant="phase-extraction"))
    assert extraction / functional.capacity(channel, 2).mean() == pytest.approx(0.87, abs=0.025)
    manifold = mean_rate(channel, AltMin(2, FULL, FULL))
    assert (
        extraction
        < mean_rate(channel, CoordinateDescent(2, FULL, FULL))
        < manifold
        < mean_rate(channel, RateAscent(2, FULL, FULL))
    )
    fitted, descent = (
        mean_rate(paths[:100].dense(), kind(2, PARTIAL, PARTIAL)) for kind in (AltMin, CoordinateDescent)
    )
    assert fitted == pytest.approx(descent, rel=0.03)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("bits", "share"), [(None, 0.917), (1, 0.698)])
def test_fig5_and_fig6_references_and_orderings(bits, share):
    channel, frontend = ClusteredChannel(num_rx=8).sample(200, seeded()), Frontend(8, phase_bits=bits)
    rate = mean_rate(channel, EigenPhase(8, frontend))
    assert rate / functional.capacity(channel, 8).mean() == pytest.approx(share, abs=0.01)
    assert rate < mean_rate(channel, CoordinateDescent(8, frontend))


@pytest.mark.parametrize(
    ("clusters", "rays", "digital", "asymptotic"),
    [(15, 1, [40.4, 55.5, 71.1, 83.8], 83.2), (5, 10, [40.0, 54.8, 69.0, 81.0], 79.5)],
)
@pytest.mark.slow
def test_fig3_references_and_closing_gap(clusters, rays, digital, asymptotic):
    """On small arrays the reference's hybrid curve is another design; see docs/paper.md."""
    draws = [ClusteredChannel(n, n, 4, clusters, rays).sample_paths(100, seeded()) for n in (16, 64, 256, 800)]
    bounds, rates = (
        [mean_rate(d, solver, 100.0) for d in draws] for solver in (FullyDigital(4), Asymptotic(4, FULL, FULL))
    )
    assert bounds == pytest.approx(digital, abs=1)
    assert rates[-1] == pytest.approx(asymptotic, abs=1)
    assert (np.diff(np.subtract(bounds, rates)) < 0).all()


@pytest.mark.parametrize("connection", ["full", "partial"])
def test_eigen_phase_equals_numpy(connection):
    channel, frontend = clustered(1)[0], Frontend(3, connection)
    rows = channel.numpy().reshape(-1, 11)
    analog = EigenPhase(2, frontend)(channel).analog_precoder.numpy()
    for chain, (start, stop) in enumerate(frontend.spans(11)):
        vector = np.linalg.svd(rows[:, start:stop])[2][chain if connection == "full" else 0].conj()
        np.testing.assert_allclose(analog[start:stop, chain], np.exp(1j * np.angle(vector / vector[0])), atol=1e-9)


@pytest.mark.parametrize(
    ("connection", "variant"), [("full", "manifold"), ("full", "phase-extraction"), ("partial", "manifold")]
)
def test_altmin_ends_at_a_stationary_point_of_its_fit(connection, variant):
    target, frontend = functional.singular_vectors(clustered(1), 2)[1][0], Frontend(3, connection)
    analog, digital = functional.alternating_minimization(target, frontend, variant, 3000, 1e-14)
    fit = analog @ digital if variant == "manifold" and connection == "full" else 0
    slope = (analog.conj() * ((target - fit) @ digital.mH).sum(0)).imag
    assert slope.abs().max() < 1e-5
    if variant == "phase-extraction":
        torch.testing.assert_close(digital.mH @ digital, torch.eye(2).cdouble().expand(5, 2, 2))
    elif connection == "full":
        torch.testing.assert_close(digital, torch.linalg.pinv(analog) @ target)


def test_pursuit_equals_the_authors_algorithms_on_one_subcarrier():
    h, transmit, receive = clustered(1, 1)[0, 0].numpy(), gaussian(11, 30).sgn(), gaussian(7, 20, seed=1).sgn()

    def pursue(target, atoms, weight):
        chosen, residual = atoms[:, :0], target
        for _ in range(3):
            chosen = np.c_[chosen, atoms[:, np.linalg.norm(atoms.conj().T @ weight @ residual, axis=1).argmax()]]
            fit = chosen @ np.linalg.solve(chosen.conj().T @ weight @ chosen, chosen.conj().T @ weight @ target)
            residual = target - fit
        return chosen, fit

    analog_precoder, precoder = pursue(np.linalg.svd(h)[2][:2].conj().T, transmit.numpy(), np.eye(11))
    received = h @ precoder / np.linalg.norm(precoder)
    covariance = received @ received.conj().T + np.eye(7)
    analog_combiner, combiner = pursue(np.linalg.solve(covariance, received), receive.numpy(), covariance)
    solver = OrthogonalMatchingPursuit(2, Frontend(3), Frontend(3), tx_dictionary=transmit, rx_dictionary=receive)
    design = solver(torch.tensor(h)[None])
    np.testing.assert_allclose(design.analog_precoder, analog_precoder)
    np.testing.assert_allclose(design.analog_combiner, analog_combiner)
    np.testing.assert_allclose(
        h @ (design.precoder @ design.combiner.mH)[0].numpy(), received @ combiner.conj().T, atol=1e-10
    )


def test_pursuit_on_the_true_paths_is_fully_digital_when_they_are_few():
    paths = ClusteredChannel(32, 16, 4, 2, 1).sample_paths(5, seeded(), dtype=torch.complex128)
    solver = OrthogonalMatchingPursuit(1, Frontend(2), Frontend(2), use_paths=True)
    assert mean_rate(paths, solver) == pytest.approx(functional.capacity(paths, 1).mean().item())


def test_a_wrong_dictionary_is_named():
    with pytest.raises(ValueError, match=r"tx_dictionary must have shape \(11, atoms\), got \(8, 5\)"):
        OrthogonalMatchingPursuit(2, FULL, tx_dictionary=gaussian(8, 5))(clustered())
