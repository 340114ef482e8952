"""Every beamformer that the contract suite runs over. A new one joins by adding a line."""

import torchbf
from tests.helpers import randomized
from tests.pilots.cases import PILOT_LIMITED
from torchbf import Frontend, networks, objectives

FULL, PARTIAL = Frontend(3), Frontend(3, "partial")
ONE_BIT, COARSE_PARTIAL = Frontend(3, phase_bits=1), Frontend(2, "partial", 2)
DYNAMIC, COARSE_DYNAMIC = Frontend(3, "dynamic"), Frontend(2, "dynamic", 2)
DELAYED, BOUNDED_DELAYS = Frontend(3, delays=3), Frontend(2, "partial", 2, delays=2, max_delay=0.7)

BEAMFORMERS = {
    "fully-digital": lambda: torchbf.FullyDigital(2),
    "descent": lambda: torchbf.CoordinateDescent(2, FULL, FULL),
    "descent-torch": lambda: torchbf.CoordinateDescent(2, FULL, PARTIAL, backend="torch"),
    "descent-digital-rx": lambda: torchbf.CoordinateDescent(2, PARTIAL),
    "descent-quantised": lambda: torchbf.CoordinateDescent(2, ONE_BIT, COARSE_PARTIAL),
    "descent-quantised-torch": lambda: torchbf.CoordinateDescent(2, COARSE_PARTIAL, ONE_BIT, backend="torch"),
    "descent-total": lambda: torchbf.CoordinateDescent(2, FULL, FULL, power_constraint="total"),
    "asymptotic": lambda: torchbf.Asymptotic(2, FULL, COARSE_PARTIAL),
    "eigen-phase": lambda: torchbf.EigenPhase(2, FULL, PARTIAL),
    "eigen-phase-quantised": lambda: torchbf.EigenPhase(2, ONE_BIT),
    "altmin-manifold": lambda: torchbf.AltMin(2, FULL, COARSE_PARTIAL, max_iterations=3),
    "altmin-phase-extraction": lambda: torchbf.AltMin(2, FULL, variant="phase-extraction", max_iterations=9),
    "pursuit": lambda: torchbf.OrthogonalMatchingPursuit(2, FULL, COARSE_PARTIAL),
    "pursuit-paths": lambda: torchbf.OrthogonalMatchingPursuit(2, PARTIAL, use_paths=True),
    "wmmse": lambda: torchbf.MultiUserHybrid(FULL),
    "wmmse-torch": lambda: torchbf.MultiUserHybrid(COARSE_PARTIAL, max_iterations=20, backend="torch"),
    "wmmse-digital-total": lambda: torchbf.MultiUserDigital(power_constraint="total"),
    "zf": lambda: torchbf.MultiUserHybrid(Frontend(5, "partial"), "zf"),
    "rzf": lambda: torchbf.MultiUserHybrid(ONE_BIT, "rzf"),
    "mrt": lambda: torchbf.MultiUserDigital("mrt"),
    "ascent": lambda: torchbf.RateAscent(2, FULL, FULL, effort=0.2),
    "ascent-torch": lambda: torchbf.RateAscent(2, ONE_BIT, PARTIAL, effort=0.03, backend="torch"),
    "ascent-quantised": lambda: torchbf.RateAscent(2, COARSE_PARTIAL, effort=0.2, power_constraint="total"),
    "multi-user-ascent": lambda: torchbf.MultiUserRateAscent(FULL, effort=0.2),
    "multi-user-ascent-quantised": lambda: torchbf.MultiUserRateAscent(COARSE_PARTIAL, effort=0.2),
    "eigen-phase-dynamic": lambda: torchbf.EigenPhase(2, DYNAMIC, COARSE_DYNAMIC),
    "asymptotic-delays": lambda: torchbf.Asymptotic(2, DELAYED, BOUNDED_DELAYS),
    "ascent-switches-delays": lambda: torchbf.RateAscent(2, DYNAMIC, BOUNDED_DELAYS, effort=0.03),
    "multi-user-ascent-delays": lambda: torchbf.MultiUserRateAscent(DELAYED, effort=0.03),
    "unfolded-switches-delays": lambda: networks.UnfoldedAscent(2, DYNAMIC, DELAYED, rounds=1, steps=1),
    "perceptron-switches-delays": lambda: networks.Perceptron(2, COARSE_DYNAMIC, BOUNDED_DELAYS, 10, 4, width=16),
    "mimo-digital": lambda: torchbf.MultiUserMimoDigital(2, max_iterations=30),
    "block-diagonalization": lambda: torchbf.BlockDiagonalization(2, power_constraint="total"),
    "block-diagonalization-hybrid": lambda: torchbf.BlockDiagonalization(1, Frontend(5, "partial"), Frontend(2)),
    "mimo-ascent": lambda: torchbf.MultiUserMimoAscent(2, FULL, COARSE_PARTIAL, effort=0.05),
    "maximize": lambda: torchbf.Maximize(
        objectives.MinRate(), torchbf.MultiUserHybrid(PARTIAL), effort=0.01, power_constraint="antenna"
    ),
    "maximize-switches-delays": lambda: torchbf.Maximize(
        objectives.SumRate(), torchbf.RateAscent(2, DYNAMIC, BOUNDED_DELAYS, effort=0), effort=0.005
    ),
    "maximize-mimo": lambda: torchbf.Maximize(
        objectives.ProportionalFairness(), torchbf.BlockDiagonalization(1, Frontend(5), Frontend(2)), effort=0.01
    ),
    "codebook": lambda: torchbf.CodebookSelection(2, FULL, COARSE_PARTIAL, codebook=torchbf.DftCodebook(2), sweeps=0),
    "codebook-users": lambda: torchbf.MultiUserCodebookSelection(COARSE_PARTIAL, power_constraint="total"),
    "codebook-mimo": lambda: torchbf.MultiUserMimoCodebookSelection(1, ONE_BIT, Frontend(2), sweeps=0),
    "unfolded": lambda: networks.UnfoldedAscent(2, PARTIAL, ONE_BIT, rounds=1, steps=2),
    "unfolded-multi-user": lambda: networks.MultiUserUnfoldedAscent(FULL, steps=2),
    "graph": lambda: randomized(networks.GraphNetwork(2, FULL, COARSE_PARTIAL, layers=2, width=8)),
    "mannet": lambda: randomized(networks.ManNet(2, FULL, COARSE_PARTIAL, 10, 4, layers=2, iterations=2)).eval(),
    "mdgnn": lambda: networks.MDGNN(FULL, layers=2, width=16).eval(),
    "mdgnn-4d": lambda: networks.MDGNN(COARSE_PARTIAL, dimensions=4, layers=1, width=8).eval(),
    "perceptron": lambda: networks.Perceptron(2, FULL, PARTIAL, num_tx=10, num_rx=4, width=16),
    "convolutional": lambda: networks.ConvolutionalNetwork(2, PARTIAL, ONE_BIT, num_tx=10, num_rx=4, width=4, hidden=8),
    "bfnn": lambda: networks.BFNN(10, 4, Frontend(2)).eval(),
    "unfolded-wmmse": lambda: networks.UnfoldedWmmse(2, 2),
    "unfolded-wmmse-delays": lambda: networks.UnfoldedWmmse(1, 2, torchbf.MultiUserRateAscent(DELAYED, effort=0)),
    **PILOT_LIMITED,
}


def model_for(module, tx, rx, subcarriers):
    """A channel model of the module's kind of link."""
    model = torchbf.ClusteredChannel(tx, rx, subcarriers)
    return torchbf.IndependentUsers(model, 2) if module.link_kind == "multi-user-mimo" else model
