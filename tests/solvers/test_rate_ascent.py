import pytest
import torch

from tests.helpers import FRONTENDS, assert_same_design, clustered, gaussian, seeded
from torchbf import (
    Cell,
    ClusteredChannel,
    CoordinateDescent,
    Frontend,
    MultiUserHybrid,
    MultiUserRateAscent,
    RateAscent,
    functional,
    spectral_efficiency,
    user_rates,
)

CELL_SNR = 10**9.4


@pytest.mark.parametrize(
    ("model", "snr", "arguments", "gain"),
    [
        (ClusteredChannel(), 1.0, (2, Frontend(4), Frontend(4)), 0.03),
        (ClusteredChannel(), 1.0, (2, Frontend(4, "partial"), Frontend(4, "partial")), 0.14),
        (ClusteredChannel(), 1.0, (2, Frontend(4, phase_bits=2), Frontend(4, phase_bits=2)), 0.03),
        (ClusteredChannel(), 1.0, (2, Frontend(4, phase_bits=1), Frontend(4, phase_bits=1)), 0.03),
        (ClusteredChannel(num_rx=8), 10.0, (8, Frontend(8)), 0.03),
    ],
)
@pytest.mark.slow
def test_gain_over_the_paper(model, snr, arguments, gain):
    channel = model.sample(200, seeded())
    paper, ours = (
        spectral_efficiency(channel, kind(*arguments)(channel, snr)) for kind in (CoordinateDescent, RateAscent)
    )
    assert ours.mean() >= (1 + gain) * paper.mean()
    assert (ours >= paper).all()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("chains", "gain"), [(4, 0.10), (8, 0.04)])
def test_multi_user_gain_over_the_paper(chains, gain):
    channel = Cell().sample(200, seeded())
    paper, ours = (
        user_rates(channel, kind(Frontend(chains))(channel, CELL_SNR)).sum(-1)
        for kind in (MultiUserHybrid, MultiUserRateAscent)
    )
    assert ours.mean() >= (1 + gain) * paper.mean()


@pytest.mark.parametrize("effort", [0, 0.05, 1])
@pytest.mark.parametrize("frontend", FRONTENDS)
def test_no_channel_is_below_the_paper(frontend, effort):
    channel, snr = clustered(24, 19, 4), torch.logspace(-4, 6, 24)
    paper, ours = CoordinateDescent(2, frontend, frontend), RateAscent(2, frontend, frontend, effort=effort)
    assert (
        spectral_efficiency(channel, ours(channel, snr))
        >= spectral_efficiency(channel, paper(channel, snr)) * (1 - 1e-6)
    ).all()
    weights = gaussian(24, 4).abs()
    paper, ours = (
        (user_rates(channel, solver(channel, snr, weights=weights)) * weights).sum(-1)
        for solver in (MultiUserHybrid(frontend), MultiUserRateAscent(frontend, effort=effort))
    )
    assert (ours >= paper * (1 - 1e-12)).all()


def test_more_effort_gives_more_rate():
    channel = clustered(32, 16, 16, 32)
    rates = [
        spectral_efficiency(channel, RateAscent(2, Frontend(3), Frontend(3), effort=e)(channel)).mean()
        for e in (0, 0.05, 1)
    ]
    assert rates[0] < rates[1] < rates[2]


@pytest.mark.parametrize("multi_user", [False, True])
def test_a_warm_start_tracks_a_moving_channel(multi_user):
    def solver(effort):
        return (
            MultiUserRateAscent(Frontend(3), effort=effort)
            if multi_user
            else RateAscent(2, Frontend(3), Frontend(3), effort=effort)
        )

    def rate(design):
        return user_rates(moved, design).sum(-1) if multi_user else spectral_efficiency(moved, design)

    channel = clustered(16, 8, 4 if multi_user else 16, 32)
    earlier, moved = solver(2)(channel), channel + 0.02 * gaussian(*channel.shape)
    warm = rate(solver(0.02)(moved, start=earlier))
    assert warm.mean() > rate(solver(0.02)(moved)).mean()
    assert (warm >= rate(earlier)).all()


def test_a_wrong_warm_start_is_named():
    channel, solver = clustered(), RateAscent(2, Frontend(3), Frontend(3))
    with pytest.raises(ValueError, match=r"start\.analog_combiner must have shape \(3, 7, 3\), got None"):
        solver(channel, start=CoordinateDescent(2, Frontend(3))(channel))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("frontend", FRONTENDS[:4])
def test_backends_agree(frontend):
    channel = clustered(2, 9, 5)
    assert_same_design(
        *(RateAscent(2, frontend, Frontend(2), effort=0.05, backend=b)(channel) for b in ("auto", "torch")), 1e-6
    )
    assert_same_design(
        *(MultiUserRateAscent(frontend, effort=0.05, backend=b)(channel) for b in ("auto", "torch")), 1e-6
    )


def test_coinciding_columns_at_low_snr_do_not_hold_it_back():
    channel = ClusteredChannel(32, 8, 4, 5, 1).sample(32, seeded())
    rate = spectral_efficiency(channel, RateAscent(2, Frontend(4), Frontend(4))(channel, 1e-3))
    assert rate.mean() > 0.99 * functional.capacity(channel, 2, 1e-3).mean()
