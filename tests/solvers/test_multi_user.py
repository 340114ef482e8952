import itertools

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from tests.helpers import BACKENDS, DTYPES, FRONTENDS, assert_same_design, gaussian, seeded
from torchbf import Cell, Design, Frontend, MultiUserDigital, MultiUserHybrid, functional, transmit_power, user_rates
from torchbf.benchmarks import literal

WEIGHTS = torch.tensor([0.5, 2.0, 1.0], dtype=torch.float64)
CONSTRAINTS = ["subcarrier", "total"]


def test_reaches_the_rate_of_the_literal_algorithm():
    channel = gaussian(4, 6, 3, 10)
    design = MultiUserHybrid(Frontend(4))(channel, 2.0, 0.5, WEIGHTS)
    for h, analog, rates in zip(channel.numpy(), design.analog_precoder, user_rates(channel, design, 0.5), strict=True):
        v_rf, v_d = literal.multi_user(h, np.ones((10, 4)), WEIGHTS.numpy(), 2.0, 0.5)
        np.testing.assert_allclose(analog, v_rf, atol=1e-8)
        assert rates @ WEIGHTS == pytest.approx(literal.user_rates(h, v_rf @ v_d, 0.5) @ WEIGHTS.numpy(), rel=2e-3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_wmmse_never_falls_and_ends_at_a_kkt_point(constraint, backend):
    channel = gaussian(2, 3, 3, 4) * torch.tensor([1.0, 0.3, 0.6])[:, None, None]
    options = {"tolerance": 0, "power_constraint": constraint, "backend": backend}
    designs = [
        MultiUserDigital(max_iterations=n, **options)(channel, 2.0, 1.0, WEIGHTS) for n in (0, 1, 2, 3, 5, 9, 1000)
    ]
    rates = torch.stack([user_rates(channel, design) @ WEIGHTS for design in designs])
    # The start that leads may be a fixed point already, until the other one overtakes it.
    assert (rates.diff(dim=0) >= -1e-12).all() and (rates[2:].diff(dim=0) > 0).all()
    precoder = designs[-1].digital_precoder.requires_grad_()
    (gradient,) = torch.autograd.grad((user_rates(channel, Design(None, precoder)) @ WEIGHTS).sum(), precoder)
    axes = (-2, -1) if constraint == "subcarrier" else (-3, -2, -1)
    power = precoder.abs().square().sum(axes, keepdim=True)
    torch.testing.assert_close(power, torch.full_like(power, 2.0 if constraint == "subcarrier" else 6.0))
    multiplier = (precoder.conj() * gradient).real.sum(axes, keepdim=True) / power
    torch.testing.assert_close(gradient, multiplier * precoder, atol=1e-5, rtol=0)


def test_the_public_step_never_lowers_the_rate():
    rows = gaussian(5, 2, 3, 2) * 3
    gram, mixing = rows @ rows.mH, gaussian(5, 2, 3, 3, seed=1)
    mixing = mixing / (rows.mH @ mixing).norm(dim=(-2, -1), keepdim=True)
    rates = []
    for _ in range(20):
        rates.append(user_rates(rows, Design(None, rows.mH @ mixing)) @ WEIGHTS)
        mixing = functional.wmmse_step(gram, mixing, WEIGHTS)
    assert (torch.stack(rates).diff(dim=0) >= -1e-12).all()


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("frontend", FRONTENDS)
def test_backends_agree(frontend, constraint):
    channel = gaussian(2, 11, 3, 9)
    designs = (
        MultiUserHybrid(frontend, power_constraint=constraint, backend=b)(channel, 3.0, 1.0, WEIGHTS) for b in BACKENDS
    )
    assert_same_design(*designs, 1e-7)


def test_linear_schemes_point_where_their_formulas_do():
    channel = gaussian(2, 3, 5)
    h = channel.numpy()
    adjoint = h.conj().swapaxes(1, 2)
    formulas = {
        "mrt": adjoint,
        "zf": np.linalg.pinv(h),
        "rzf": adjoint @ np.linalg.inv(h @ adjoint + 3 / 20 * np.eye(3)),
    }
    for scheme, expected in formulas.items():
        precoder = MultiUserDigital(scheme)(channel, 20.0).precoder.numpy()
        np.testing.assert_allclose(
            *(v / np.linalg.norm(v, axis=1, keepdims=True) for v in (precoder, expected)), atol=1e-9
        )


def test_zero_forcing_shares_power_as_brute_force_does():
    channel, weights = gaussian(1, 2, 3), WEIGHTS[:2]
    gains = 1 / np.linalg.norm(np.linalg.pinv(channel[0].numpy()), axis=0) ** 2
    share = np.linspace(0, 1, 20001)
    best = (weights.numpy() @ np.log2(1 + 4 * gains[:, None] * np.stack([share, 1 - share]))).max()
    assert user_rates(channel, MultiUserDigital("zf")(channel, 4.0, 1.0, weights)) @ weights == pytest.approx(best)


@pytest.mark.filterwarnings("ignore::torchbf.functional.ZeroForcingWarning")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("scheme", "backend"), [("wmmse", "torch"), *itertools.product(["wmmse", "zf", "rzf", "mrt"], ["auto"])]
)
def test_hard_cases_are_finite_and_feasible(scheme, backend, dtype):
    channel, weights = gaussian(5, 3, 3, 8, dtype=dtype), torch.ones(5, 3)
    channel[0, :, 1] = 0
    weights[1, 1] = weights[2] = 0
    channel[3, :, 1] = channel[3, :, 0]
    channel[4, :, 1] *= 1e-3
    solvers = [
        MultiUserDigital(scheme, backend=backend),
        MultiUserHybrid(Frontend(3 if scheme == "zf" else 2), scheme, backend=backend),
    ]
    for solver, power in itertools.product(solvers, (1e-4, 1.0, 1e6)):
        design = solver(channel, power, 1.0, weights)
        assert (design.digital_precoder[:2, ..., 1] == 0).all()
        expected = torch.tensor([1.0, 1, 0, 1, 1]).to(dtype.to_real())[:, None].expand(5, 3)
        torch.testing.assert_close(transmit_power(design) / power, expected, atol=1e-4, rtol=0)


def test_zero_forcing_says_when_it_cannot_exist():
    channel = gaussian(2, 2, 3, 8)
    with pytest.raises(ValueError, match="zero forcing does not exist for 3 users on 2 RF chains"):
        MultiUserHybrid(Frontend(2), "zf")(channel)
    channel[1, :, 2] = channel[1, :, 0]
    with pytest.warns(functional.ZeroForcingWarning, match="in sample 1: the users' channels are linearly dependent"):
        MultiUserDigital("zf")(channel)


def test_bad_weights_are_named():
    with pytest.raises(ValueError, match=r"weights must be non-negative and finite, got -1\.0"):
        MultiUserDigital()(gaussian(2, 3, 4), weights=torch.tensor([1.0, -1, 1]))
    with pytest.raises(ValueError, match=r"weights has shape \(2,\)"):
        MultiUserDigital()(gaussian(2, 3, 4), weights=torch.ones(2))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("scheme", ["wmmse", "zf", "rzf", "mrt"])
def test_gradcheck(scheme):
    def precoder(effective, analog):
        return functional.multi_user_precoder(effective, analog, 9.0, scheme=scheme, max_iterations=2, backend="torch")

    assert gradcheck(precoder, [gaussian(1, 2, 3).requires_grad_(), gaussian(4, 3, seed=1).requires_grad_()])


@pytest.mark.slow
def test_reference_shares_in_the_cell():
    """The reference is from 20 slots, whose spread is about 0.03."""
    channel = Cell().sample(200, seeded())
    digital, *hybrids = (
        user_rates(channel, solver(channel, 10**9.4)).sum(-1).mean()
        for solver in (MultiUserDigital(), *(MultiUserHybrid(Frontend(chains)) for chains in (4, 8, 16)))
    )
    assert [rate / digital for rate in hybrids] == pytest.approx([0.69, 0.88, 0.95], abs=0.04)
