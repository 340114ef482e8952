"""FLOPs and parameters against counts by hand, and times against a clock that the test turns."""

import functools
import itertools
import types

import pytest
import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

import torchbf
from tests.helpers import clustered, gaussian
from torchbf import Design, Frontend
from torchbf.experiments.flops import count_flops
from torchbf.jobs import timing
from torchbf.networks import AnalogOutput, DigitalStage

CHANNEL = clustered(6, 1, 1, 8)
LAYERS = 2 * (16 * 64 + 64 * 8)


class Phases(nn.Module):
    """Two layers give the phases of one chain. The digital stage is a constant, or else the closed form."""

    def __init__(self, closed_form=False):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Dropout(), nn.Linear(64, 8))
        self.analog, self.digital = AnalogOutput(Frontend(1)), DigitalStage(1) if closed_form else None

    def forward(self, channel, power=1.0, noise=1.0):
        phases = self.layers(torch.view_as_real(channel).flatten(1))[..., None]
        if self.digital is not None:
            return self.digital(channel, self.analog(phases), None, power, noise)
        return Design(self.analog(phases), channel.new_full((len(channel), 1, 1, 1), (power / 8) ** 0.5))


@pytest.mark.slow
def test_a_total_is_given_only_where_all_work_is_seen():
    methods = {"plain": Phases(), "hybrid": Phases(closed_form=True), "solver": torchbf.FullyDigital(1)}
    table = torchbf.compare(methods, CHANNEL).complexity(batch_size=2)
    found = [[record[key] for key in ("parameters", "flops", "layer_flops")] for record in table.records()]
    parameters = 16 * 64 + 64 + 64 * 8 + 8
    assert found == [[parameters, LAYERS, LAYERS], [parameters, None, LAYERS], [0, None, None]]
    for text in (str(table), table.latex()):
        assert all(words in text for words in ("No total is given", "hybrid", "a batch of 2", "device cpu", "thread"))
    assert methods["plain"].training


def test_times_are_for_each_channel_and_leave_out_the_first_round(monkeypatch):
    network, clock, calls = Phases(), types.SimpleNamespace(now=0.0), itertools.count()
    result = torchbf.compare({"a": network}, CHANNEL, sweep={"snr_db": [0]})

    def spend(module, arguments):
        clock.now += 0.010 + 0.001 * len(arguments[0]) + 5 * (next(calls) < 3)

    network.register_forward_pre_hook(spend)
    monkeypatch.setattr(timing, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))
    (record,) = result.complexity(batch_size=5).records()
    assert (record["ms_alone"], record["ms_batched"], record["batch_size"]) == pytest.approx((11, 3, 5))
    assert result.complexity(batch_size=5) is result.complexity(0, batch_size=5)


REAL, COMPLEX = torch.rand(64, 64), torch.rand(64, 64, dtype=torch.complex64)
WEIGHT, KERNEL = nn.Parameter(torch.rand(64, 64)), nn.Parameter(torch.rand(5, 64, 3))
PRODUCT = 2 * 64**3


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("work", "products", "layers"),
    [
        (lambda: COMPLEX @ COMPLEX.mH, 4 * PRODUCT, 0),
        (lambda: COMPLEX @ torch.complex(WEIGHT, 2 * WEIGHT.T), 4 * PRODUCT, 4 * PRODUCT),
        (lambda: torch.einsum("ab,bc->ac", REAL, WEIGHT).relu() @ REAL, 2 * PRODUCT, PRODUCT),
        (lambda: WEIGHT.clone().add_(REAL) @ REAL, PRODUCT, 0),
        (lambda: WEIGHT @ REAL[0], 2 * 64**2, 2 * 64**2),
        (lambda: nn.functional.conv1d(REAL[None], KERNEL), 2 * 5 * 64 * 3 * 62, 2 * 5 * 64 * 3 * 62),
    ],
)
def test_products_count_as_by_hand(work, products, layers, mode):
    with mode():
        count = count_flops(work, [WEIGHT, KERNEL])
    assert (count.products, count.layers, count.missed) == (products, layers, set())


@pytest.mark.parametrize(
    ("work", "missed"),
    [
        (lambda: torch.linalg.eigvalsh(REAL), "eigendecompositions"),
        (lambda: torch.linalg.solve(REAL, REAL), "linear systems"),
        (lambda: torch.fft.fft(COMPLEX), "FFTs"),
        (lambda: (REAL[..., None] * REAL).sum(1), "elementwise work"),
        (lambda: REAL.numpy() @ REAL.numpy(), "code outside torch"),
        (lambda: torch.matrix_exp(REAL), "linalg_matrix_exp"),
        (lambda: REAL.to_sparse() @ REAL, "sparse tensors"),
        (lambda: torchbf.functional.effective_channel(CHANNEL, CHANNEL[:, 0].mH.clone()), "code outside torch"),
    ],
)
def test_work_that_the_counter_cannot_see_is_named(work, missed):
    count = count_flops(lambda: (REAL @ WEIGHT, work()), [WEIGHT])
    assert missed in count.missed and count.layers == PRODUCT


def test_layers_have_no_count_if_their_weights_go_into_unseen_work():
    assert count_flops(lambda: (REAL @ WEIGHT, torch.linalg.solve(WEIGHT, REAL)), [WEIGHT]).layers is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"complexity": {"batch_size": 7}}, "only 6 samples"),
        ({"complexity": {"batch_size": 0}}, "complexity.batch_size"),
        ({"complexity": True, "sweep": {"snr_db": [0, 10]}}, "one point of the sweep"),
    ],
)
def test_a_table_that_cannot_be_measured_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        torchbf.compare({"a": torchbf.FullyDigital(1)}, CHANNEL, **settings)


class FromPilots(torchbf.pilots.MultiUserPilotBeamformer):
    def __init__(self):
        super().__init__(torchbf.Sounding(2, Frontend(1), 8, learned=True))
        self.layer = nn.Linear(4, 8)

    def beams(self, measurements, power, noise, weights):
        return (1j * self.layer(torch.view_as_real(measurements.values).flatten(1))[..., None]).exp()


def test_learned_pilots_are_no_layer():
    (record,) = torchbf.compare({"it": FromPilots()}, CHANNEL).complexity(batch_size=1).records()
    assert (record["parameters"], record["layer_flops"]) == (2 * 8 + 5 * 8, 2 * 4 * 8)


STEPS = torch.rand(1, 8, 32)
TAPS = gaussian(1, 16, 8).to(torch.complex64)
LINEAR, SCORES = 2 * 8 * 32 * 32, 2 * 2 * 8 * 8 * 32  # of 8 steps with 32 features


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("make", "inputs", "layers", "others"),
    [
        (lambda: nn.Conv1d(16, 16, 3, padding=1, dtype=TAPS.dtype), [TAPS], 8 * 16 * 16 * 3 * 8, 0),
        (lambda: nn.Conv2d(16, 4, (3, 1), 2, groups=2, dtype=TAPS.dtype), [TAPS[..., None]], 8 * 8 * 4 * 3 * 3, 0),
        (lambda: nn.ConvTranspose1d(16, 4, 5, 2, bias=False, dtype=TAPS.dtype), [TAPS], 8 * 16 * 4 * 5 * 8, 0),
        (lambda: nn.LSTM(32, 32, batch_first=True), [STEPS], 8 * LINEAR, 0),
        (lambda: nn.LSTM(32, 32, 2, bidirectional=True), [STEPS[0]], 2 * (8 + 12) * LINEAR, 0),
        (lambda: nn.GRU(32, 32), [STEPS[0]], 6 * LINEAR, 0),
        (lambda: nn.RNN(32, 32), [STEPS[0]], 2 * LINEAR, 0),
        (lambda: nn.MultiheadAttention(32, 4, batch_first=True), [STEPS] * 3, 4 * LINEAR, SCORES),
        (lambda: nn.TransformerEncoderLayer(32, 4, 64, batch_first=True), [STEPS], 8 * LINEAR, SCORES),
        (lambda: nn.TransformerDecoderLayer(32, 4, 64, batch_first=True), [STEPS] * 2, 12 * LINEAR, 2 * SCORES),
        (lambda: nn.Bilinear(32, 16, 4), [STEPS, STEPS[..., :16]], 2 * 8 * 4 * 32 * 16, 2 * 8 * 4 * 16),
    ],
)
def test_fused_layers_count_as_by_hand_and_give_what_they_gave(make, inputs, layers, others, mode):
    torch.manual_seed(0)
    layer, outputs = make().eval(), []
    with mode():
        count = count_flops(lambda: outputs.append(layer(*inputs)), layer.parameters())
        torch.testing.assert_close(outputs[0], layer(*inputs), atol=1e-5, rtol=1e-4)
    assert (count.products, count.layers, count.missed) == (layers + others, layers, set())
    assert torch.backends.mkldnn.enabled and torch.backends.cudnn.enabled and torch.backends.cuda.flash_sdp_enabled()


def test_a_layer_written_as_an_elementwise_product_is_not_taken_for_none():
    assert count_flops(lambda: (REAL[:1] @ WEIGHT, (REAL[:1, :, None] * WEIGHT).sum(1)), [WEIGHT]).layers is None
    assert count_flops(lambda: (REAL @ WEIGHT) * WEIGHT[0], [WEIGHT]).layers == PRODUCT


def attention_that_insists_on_its_kernel():
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        return nn.functional.scaled_dot_product_attention(*[WEIGHT[None, None]] * 3)


@pytest.mark.filterwarnings("ignore")  # torch has deprecated some of these
@pytest.mark.parametrize(
    ("make", "missed"),
    [
        (lambda: attention_that_insists_on_its_kernel, "fused attention"),
        (lambda: functools.partial(torch.jit.script(nn.Conv1d(16, 2, 3, dtype=TAPS.dtype)), TAPS), "TorchScript"),
        (lambda: functools.partial(torch.ao.nn.quantized.dynamic.Linear(64, 2), REAL), "quantised layers"),
        (lambda: lambda: torch.ops.higher_order.cond(REAL[0, 0] > 0, WEIGHT.mm, WEIGHT.mm, (REAL,)), "cond"),
    ],
)
def test_a_layer_that_stays_fused_is_named_and_leaves_the_layers_without_a_count(make, missed):
    work = make()
    weights = getattr(work, "func", nn.Identity()).parameters()
    count = count_flops(lambda: (REAL @ WEIGHT, work()), [WEIGHT, *weights])
    assert count.layers is None and missed in ", ".join(count.missed)
