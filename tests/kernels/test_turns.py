"""The twins that take many steps or turns in one call, against the torch form."""

import pytest
import torch

from torchbf import ClusteredChannel, Frontend, kernels
from torchbf.ascent.turns import alternate
from torchbf.hardware import Ends, FullyConnected, stage_of
from torchbf.kinds.link import Candidate, Link
from torchbf.kinds.schedule import Schedule
from torchbf.networks.unfolded import UnfoldedAscent

SCHEDULE = Schedule(rounds=2, steps=3, first_step=0.3, last_step=0.1, momentum=0.6)


def problem(ends, samples=5):
    generator = torch.Generator().manual_seed(0)
    channel = torch.randn(samples, 19, 7, 10, dtype=torch.complex128, generator=generator)
    start = [
        end.wiring.project(torch.randn(samples, antennas, end.rf_chains, dtype=channel.dtype, generator=generator))
        for end, antennas in zip(ends, (10, 7), strict=True)
    ]
    snr = torch.arange(1.0, samples + 1, dtype=torch.float64)
    return channel, snr, Candidate(*start, snr)


@pytest.mark.parametrize(
    ("connection", "constraint", "sketched", "samples"),
    [("full", "subcarrier", True, 5), ("partial", "total", False, 1), ("full", "total", True, 0)],
)
def test_turns_agree_and_leave_the_start_alone(monkeypatch, connection, constraint, sketched, samples):
    monkeypatch.setattr("torchbf.kernels.cpu.turns._CACHED_BYTES", 15_000)  # two sketches at a time
    ends = Ends(Frontend(3, connection), Frontend(2))
    channel, snr, start = problem(ends, samples)
    before = [matrix.clone() for matrix in start[:2]]
    links = [Link(channel.conj(), snr, 2, None, constraint, backend) for backend in ("numba", "torch")]
    assert [link.compiled_turns(*start[:2]) is None for link in links] == [False, True]
    ours, plain = (alternate(link, ends, start, SCHEDULE, sketched, rescored=sketched) for link in links)
    torch.testing.assert_close(ours[:3], plain[:3], rtol=1e-7, atol=1e-7)
    torch.testing.assert_close(list(start[:2]), before, rtol=0, atol=0)


def test_matrices_that_do_not_fit_are_still_refused():
    channel, snr, start = problem(Ends(Frontend(3), Frontend(2)))
    link = Link(channel, snr, 2, backend="numba")
    with pytest.raises(ValueError, match="differ in"):
        link.score(start.precoder[:, :-1], start.combiner)
    with pytest.raises(ValueError, match="analog must be"):
        alternate(link, Ends(Frontend(4), Frontend(2)), start, SCHEDULE)


def test_a_stage_with_a_step_of_its_own_keeps_it():
    class Own(FullyConnected):
        def step(self, *arguments):
            return super().step(*arguments)

    assert stage_of(Frontend(2)).only_climbs
    others = Frontend(2, phase_bits=2), Frontend(2, "dynamic"), Frontend(2, delays=2)
    assert not any(stage.only_climbs for stage in (Own(Frontend(2)), *map(stage_of, others)))


@pytest.mark.parametrize("connection", ["full", "partial"])
def test_learned_steps_agree_with_those_under_autograd(connection):
    torch.manual_seed(0)
    network = UnfoldedAscent(2, Frontend(3, connection), Frontend(3), rounds=2)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    channel = ClusteredChannel(12, 8, 10).sample(3, 0, dtype=torch.complex128)
    with kernels.default_backend("numba"):
        plain = network(channel)
        with torch.no_grad():
            ours = network(channel)
    assert plain.analog_precoder.requires_grad
    torch.testing.assert_close(ours.stages(), plain.detach().stages(), rtol=1e-6, atol=1e-6)
