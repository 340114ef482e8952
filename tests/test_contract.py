"""What every beamformer promises."""

import copy
import math
from dataclasses import replace

import pytest
import torch
from torch.utils.data import DataLoader

import torchbf
from tests.beamformers import BEAMFORMERS, model_for
from tests.helpers import DTYPES, assert_same_design, gaussian, seeded, threads
from torchbf import ClusteredChannel, Multipath
from torchbf.channels.multipath import dense
from torchbf.jobs.running import declared_kind

SUBCARRIERS, RX, TX = 5, 4, 10
DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


class Case:
    """A beamformer on a device, with channels of the kind that it takes."""

    def __init__(self, name, device):
        torch.manual_seed(0)
        self.module, self.device = BEAMFORMERS[name]().to(device), device
        self.needs_paths = getattr(self.module, "needs_paths", False)

    def paths(self, samples=3, dtype=torch.complex128, subcarriers=SUBCARRIERS):
        return model_for(self.module, TX, RX, subcarriers).sample_paths(
            samples, seeded(), dtype=dtype, device=self.device
        )

    def channel(self, *args, **kwargs):
        paths = self.paths(*args, **kwargs)
        return paths if self.needs_paths else paths.dense()

    def rate(self, channel, design, noise=1.0):
        if self.module.multi_user:
            return torchbf.user_rates(channel, design, noise).sum(-1)
        return torchbf.spectral_efficiency(channel, design, noise)

    def solved_rate(self, channel, power=1.0, noise=1.0):
        return self.rate(channel, self.module(channel, power, noise), noise)

    def assert_feasible(self, channel, design, power=1.0):
        slack = 1e-5 if channel.dtype == torch.complex64 else 1e-9
        for name, stage in design.stages().items():
            assert stage.isfinite().all()
            assert stage.dtype == (channel.dtype.to_real() if name.endswith("delays") else channel.dtype)
            assert stage.device == channel.device
        assert design.precoder.shape[:-1] == (*channel.shape[: -self.module.sample_axes], channel.shape[-3], TX)
        for end, analog, delays in (
            ("tx", design.analog_precoder, design.precoder_delays),
            ("rx", design.analog_combiner, design.combiner_delays),
        ):
            frontend = getattr(self.module, end, None)
            assert (analog is None) == (frontend is None)
            assert (delays is None) == (frontend is None or frontend.delays is None)
            if delays is not None:
                assert delays.shape == (*analog.shape[:-2], frontend.delays, frontend.rf_chains)
                assert ((delays >= 0) & (delays <= (frontend.max_delay or math.inf))).all()
            if frontend is not None:
                if frontend.connection == "dynamic":
                    mask = analog != 0
                    assert (mask.sum(-1) == 1).all() and mask.any(-2).all()
                else:
                    mask = frontend.mask(analog.shape[-2], analog.device)
                assert (analog[..., ~mask] == 0).all()
                assert ((analog[..., mask].abs() - 1).abs() <= 4 * torch.finfo(analog.dtype).eps).all()
                if frontend.phase_bits:
                    assert ((analog[..., mask] ** 2**frontend.phase_bits - 1).abs() < slack).all()
        used = torchbf.transmit_power(design)
        if (constraint := getattr(self.module, "power_constraint", "")) == "total":
            used = used.mean(-1, keepdim=True)
        if constraint == "antenna":
            used = TX * design.precoder.abs().square().sum(-1).mean(-2)
        assert (
            used <= torch.as_tensor(power, dtype=torch.float64, device=used.device).unsqueeze(-1) * (1 + slack)
        ).all()


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


# These compile the most kernels, or run without any.
SLOW = ("mimo", "block-diagonalization", "-torch", "switches-delays", "ascent-delays", "wmmse-delays", "codebook-")
CASES = [pytest.param(name, marks=[pytest.mark.slow] * any(part in name for part in SLOW)) for name in BEAMFORMERS]


@pytest.fixture(params=CASES)
def case(request, device):
    return Case(request.param, device)


def degenerate_paths(case, dtype):
    """A zero channel, a rank-one channel, one with two equal rows, and one with a zero row."""
    paths = case.paths(4, dtype)
    gains, rx_steering = paths.gains.clone(), paths.rx_steering.clone()
    gains[0] = 0
    gains[1, ..., 1:] = 0
    rx_steering[2, ..., 1, :] = rx_steering[2, ..., 0, :]
    rx_steering[3, ..., 2, :] = 0
    return replace(paths, gains=gains, rx_steering=rx_steering)


@pytest.mark.parametrize("dtype", DTYPES)
def test_constraints_hold_with_a_power_per_sample(case, dtype):
    channel, power = case.channel(dtype=dtype), torch.tensor([0.1, 1.0, 30.0])
    design = case.module(channel, power, 0.5)
    case.assert_feasible(channel, design, power)
    assert (case.rate(channel, design, 0.5) > 0.05).all()


def test_rate_is_below_the_fully_digital_bound(case):
    channel = case.channel()
    # All users' antennas as one receiver.
    joint = declared_kind(case.module).stacked(dense(channel)).transpose(1, 2).flatten(2, 3)
    streams = joint.shape[-2] if case.module.multi_user else case.module.num_streams
    constraint = getattr(case.module, "power_constraint", "subcarrier").replace("antenna", "total")
    bound = torchbf.FullyDigital(streams, power_constraint=constraint)
    assert (case.solved_rate(channel) <= torchbf.spectral_efficiency(joint, bound(joint)) + 1e-9).all()


def test_a_sample_does_not_depend_on_its_batch(case):
    channel, power = case.channel(), torch.tensor([1e-3, 1.0, 1e3], dtype=torch.float64)
    together = case.module(channel, power)
    for i in range(3):
        assert_same_design(case.module(channel[i], power[i]), together[i], 1e-5)


def test_any_batch_shape(case):
    channel = case.channel(4)
    grid = torch.arange(4).reshape(2, 2)
    assert_same_design(case.module(channel[grid]), case.module(channel)[grid], 1e-5)
    assert case.solved_rate(channel[:0]).shape == (0,)


def test_narrowband(case):
    channel = case.channel(subcarriers=1)
    case.assert_feasible(channel, case.module(channel))


@pytest.mark.parametrize("dtype", DTYPES)
def test_units_do_not_matter(case, dtype):
    channel = case.channel(dtype=dtype)
    expected = case.solved_rate(channel)
    tolerance = 2e-3 if dtype == torch.complex64 else 1e-6
    for scale, power in ((1e-9, 1.0), (1e6, 1.0), (1e-15, 1e-3)):
        actual = case.solved_rate(channel * scale, power, power * scale**2)
        torch.testing.assert_close(actual, expected, rtol=tolerance, atol=0)


@pytest.mark.filterwarnings("ignore::torchbf.functional.ZeroForcingWarning")
def test_units_do_not_matter_on_degenerate_channels(case):
    paths = degenerate_paths(case, torch.complex64)
    channel = paths if case.needs_paths else paths.dense()
    rates = case.solved_rate(channel * 1e-9, 0.01, 1e-18), case.solved_rate(channel, 0.01)
    torch.testing.assert_close(*rates, rtol=0.02, atol=0)


def test_input_is_not_modified(case):
    channel, power, noise = (case.channel(), torch.full((3,), 2.0, dtype=torch.float64), torch.tensor(3.0).double())
    before = copy.deepcopy(channel)
    case.module(channel, power, noise)
    assert torch.equal(dense(channel), dense(before))
    assert (power == 2).all() and noise == 3


def test_memory_layout_does_not_matter(case):
    if case.needs_paths:
        pytest.skip("takes no tensor")
    channel = case.channel()
    view = channel.mH.resolve_conj().contiguous().mH
    assert view.is_conj() and not view.is_contiguous()
    torch.testing.assert_close(case.solved_rate(view), case.solved_rate(channel))


def test_paths_give_the_rate_of_their_tensor(case):
    paths = case.paths()
    design = case.module(paths)
    case.assert_feasible(paths, design)
    torch.testing.assert_close(case.rate(paths, design), case.rate(paths.dense(), design))
    torch.testing.assert_close(case.rate(paths, design), case.solved_rate(case.channel()), rtol=1e-5, atol=0)


def test_grad_modes_and_autocast(case):
    channel = case.channel(dtype=torch.complex64)
    expected = case.solved_rate(channel).detach()
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast(case.device, torch.bfloat16)):
        with mode:
            actual = case.solved_rate(case.channel(dtype=torch.complex64))
        torch.testing.assert_close(actual, expected, rtol=1e-3, atol=0)


@pytest.mark.mostly_slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_forked_worker_after_the_parent_solved(case):
    if case.device != "cpu" or "fork" not in torch.multiprocessing.get_all_start_methods():
        pytest.skip("needs fork, and CPU tensors")
    channel = case.channel()
    with threads(2), torch.no_grad():
        expected = case.solved_rate(channel)
        options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 120}
        (actual,) = DataLoader([0], collate_fn=lambda _: case.solved_rate(channel), **options)
    torch.testing.assert_close(actual, expected, rtol=1e-6, atol=0)


@pytest.mark.filterwarnings("ignore::torchbf.functional.ZeroForcingWarning")
@pytest.mark.parametrize("dtype", DTYPES)
def test_degenerate_channels_at_extreme_snr(case, dtype):
    paths = degenerate_paths(case, dtype)[torch.arange(4).expand(3, 4)]
    channel, power = paths if case.needs_paths else paths.dense(), torch.tensor([[1e-4], [1.0], [1e6]])
    design = case.module(channel, power)
    case.assert_feasible(channel, design, power)
    rate = case.rate(channel, design)
    assert rate.isfinite().all()
    assert (rate[:, 0] == 0).all()
    assert (rate[:, 1:] > 0).all()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_non_finite_channel_names_the_sample(case, bad):
    channel = case.channel()
    (channel.gains if isinstance(channel, Multipath) else channel)[2, 1] = bad
    with pytest.raises(ValueError, match=r"channel.* has NaN or Inf in sample 2"):
        case.module(channel)
    with pytest.raises(ValueError, match=r"in sample \(1, 0\)"):
        case.module(channel[torch.tensor([[0], [2]])])


@pytest.mark.parametrize("name", ["power", "noise"])
def test_bad_power_and_noise_are_named(case, name):
    channel = case.channel()
    for value, message in [
        (0.0, "positive and finite, got 0.0"),
        (-3, "positive and finite, got -3"),
        (math.nan, "got nan"),
        (torch.tensor([1.0, math.inf, 1.0]), "got inf in sample 1"),
        (torch.ones(2), r"shape \(2,\), which does not broadcast to \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=f"{name} .*{message}"):
            case.module(channel, **{name: value})


def test_wrong_shape_and_type_are_named(case):
    with pytest.raises(ValueError, match=r"channel must have shape .* got \(4, 10\)"):
        case.module(gaussian(RX, TX))
    with pytest.raises(TypeError, match=r"channel must be complex64 or complex128, got torch\.float32"):
        case.module(torch.ones(SUBCARRIERS, RX, TX))
    if case.needs_paths:
        with pytest.raises(TypeError, match="channel must be a Multipath"):
            case.module(gaussian(SUBCARRIERS, RX, TX))
    with pytest.raises(TypeError, match=r"channel must be a torch\.Tensor, got list"):
        case.module(gaussian(SUBCARRIERS, RX, TX).tolist())


def test_more_chains_than_antennas_is_named(case):
    if getattr(case.module, "tx", None) is None:
        pytest.skip("has no front end")
    with pytest.raises(ValueError, match=r"tx has rf_chains=\d, more than its 1 antennas"):
        case.module(ClusteredChannel(1, RX, 2).sample_paths(1, seeded()))
