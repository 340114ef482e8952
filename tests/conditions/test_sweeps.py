"""Each object answers for its own arguments, and every condition can be swept."""

import numpy as np
import pytest
import torch

import torchbf
from tests.advice.following import H, close, configured, one_stream, rates
from tests.helpers import gaussian
from torchbf import ClusteredChannel, CoordinateDescent, Frontend, FullyDigital, Maximize, RateAscent, csi
from torchbf.impairments import Adc, Dac, PhaseError
from torchbf.objectives import Impaired

MODEL, PAPER = ClusteredChannel(8, 2, 2), CoordinateDescent(1, Frontend(2))


class Sub(FullyDigital):
    pass


@pytest.mark.parametrize("digital", [Sub(1), FullyDigital(1)])
@pytest.mark.parametrize(
    ("name", "built"),
    [
        ("tx.rf_chains", lambda n: RateAscent(1, Frontend(n), effort=0)),
        ("effort", lambda n: RateAscent(1, Frontend(2), effort=n / 100)),
    ],
)
def test_a_method_without_the_swept_argument_stays_as_it_is(digital, name, built):
    value = 3 if name == "tx.rf_chains" else 0.03
    result = torchbf.compare({"digital": digital, "ours": built(1)}, H, sweep={name: [value]})
    close(result.samples("digital", value), one_stream(H))
    close(result.samples("ours", value), rates(built(3), H))


def test_a_wrapper_of_the_users_passes_an_argument_on():
    class Wrapper(torch.nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, channel, power=1.0, noise=1.0):
            return self.inner(channel, power, noise)

    result = torchbf.compare({"it": Wrapper(PAPER)}, H, sweep={"tx.rf_chains": [1]})
    close(result.samples("it", 1), rates(CoordinateDescent(1, Frontend(1)), H))


def test_an_objective_follows_the_swept_value():
    def at(level):
        return lambda channel, design, noise: torchbf.spectral_efficiency(channel, design, noise * level)

    result = torchbf.compare({"it": FullyDigital(1)}, H, sweep={"Noise rise": [1, 4]}, objective=at)
    for level in (1, 4):
        close(result.samples("it", level), one_stream(H, 1 / level))


@pytest.mark.parametrize(
    ("given", "parameter", "value", "meant"),
    [
        ({"csi": csi.Outdated(0, 1e-3, 28e9)}, "csi.speed_kmh", 9, {"csi": csi.Outdated(9, 1e-3, 28e9)}),
        ({"digital_csi": "Feedback(9)"}, "digital_csi.bits", 1, {"digital_csi": csi.Feedback(1)}),
        (
            {"impairments": [Dac(9), PhaseError(9), Adc(9)]},
            "impairments.bits",
            2,
            {"impairments": "Dac(2), PhaseError(9), Adc(2)"},
        ),
        ({"impairments": [Dac(9), Adc(9)]}, "impairments.1.bits", 2, {"impairments": [Dac(9), Adc(2)]}),
        ({}, "csi", csi.Noisy(-2), {"csi_error_db": -2}),
        ({}, "impairments", [Dac(1), Adc(2)], {"impairments": [Dac(1), Adc(2)]}),
        ({"csi": lambda level: csi.Noisy(level)}, "Level", -2, {"csi_error_db": -2}),
        ({"impairments": lambda bits: [Dac(bits)]}, "Bits", 2, {"impairments": [Dac(2)]}),
    ],
)
def test_a_swept_condition_is_the_one_that_is_set(given, parameter, value, meant):
    result = torchbf.compare({"it": PAPER}, MODEL, samples=2, sweep={parameter: [value]}, **given)
    close(result.samples("it", value), expected := rates(PAPER, MODEL, samples=2, **meant))
    assert not np.allclose(expected, rates(PAPER, MODEL, samples=2), rtol=1e-3)


def test_a_sweep_of_the_impairments_reaches_the_search_that_climbs_them():
    methods = {"it": Maximize(Impaired([Dac(9)]), PAPER, effort=0)}
    result = torchbf.compare(methods, H, impairments=[Dac(9)], sweep={"impairments.bits": [2]})
    assert result.outcomes[0].point.methods[0].beamformer.objective.impairments == [Dac(2)]


@pytest.mark.slow
def test_panels_have_sweeps_of_their_own_and_the_saved_config_runs_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panels = {
        "old": {"csi": csi.Outdated(0, 1e-3, 28e9), "impairments": None, "sweep": {"csi.speed_kmh": [3, 9]}},
        "coarse": {"csi": None, "impairments": [Dac(1)], "sweep": {"impairments.bits": [2]}},
    }
    result = torchbf.compare({"it": PAPER}, MODEL, samples=2, panels=panels, output="first")
    each = [{"csi": csi.Outdated(speed, 1e-3, 28e9)} for speed in (3, 9)] + [{"impairments": [Dac(2)]}]
    expected = [rates(PAPER, MODEL, samples=2, **settings).mean() for settings in each]
    close([record["rate"] for record in result.records()], expected)
    close(configured((tmp_path / "first/config.yaml").read_text()), expected)


def test_streams_decoded_one_by_one():
    h, estimate = gaussian(3, 2, 4, 6), gaussian(3, 2, 4, 6) + 0.4 * gaussian(3, 2, 4, 6, seed=1)
    design = FullyDigital(3)(estimate, 100.0)
    combiner = design.combiner.numpy()
    heard = abs(combiner.conj().swapaxes(-1, -2) @ h.numpy() @ design.precoder.numpy()) ** 2
    signal = heard.diagonal(axis1=-2, axis2=-1)
    expected = np.log2(1 + signal / (heard.sum(-1) - signal + (abs(combiner) ** 2).sum(-2))).sum(-1).mean(-1)
    close(rates(FullyDigital(3), h, snr_db=20, estimates=estimate, metric="stream_rate"), expected)
    assert (rates(FullyDigital(3), h, snr_db=20, estimates=estimate) > 1.2 * expected).all()
    close(rates(FullyDigital(3), h, metric="stream_rate"), rates(FullyDigital(3), h))


@pytest.mark.parametrize("converter", [Dac, Adc])
def test_a_sweep_reaches_the_impairments_that_panels_set(converter):
    methods = {"it": PAPER, "aware": Maximize(Impaired([Dac(9)]), PAPER, effort=0)}
    panels = {each.__name__: {"impairments": [each(9)]} for each in (Dac, Adc)}
    result = torchbf.compare(methods, H, panels=panels, sweep={"impairments.bits": [2]})
    close(result.samples("it", 2, converter.__name__), rates(PAPER, H, impairments=[converter(2)]))


def test_the_bits_reach_a_measured_objective_and_a_panels_solvers():
    methods = {"it": PAPER, "aware": Maximize(Impaired([Dac(9)]), PAPER, effort=0)}
    for way in ({"sweep": {"impairments.bits": [2]}}, {"panels": {"two": {"impairments.bits": 2}}}):
        result = torchbf.compare(methods, H, objective=Impaired([Dac(9)]), **way)
        close(result.samples("it", 2 if "sweep" in way else None), rates(PAPER, H, impairments=[Dac(2)]))
        assert result.outcomes[0].point.methods[1].beamformer.objective.impairments == [Dac(2)]


def test_a_plain_class_of_the_users_is_swept():
    class Halving(torchbf.impairments.Impairment):
        def __init__(self, bits):
            self.bits = bits

        def transmit_chain(self, power):
            return 0.5**self.bits, 0.0

    result = torchbf.compare(
        {"it": FullyDigital(1)}, H, impairments=[Halving(1), Dac(1)], sweep={"impairments.bits": [3]}
    )
    close(result.samples("it", 3), rates(FullyDigital(1), H, impairments=[Halving(3), Dac(3)]))


@pytest.mark.slow
def test_a_panel_takes_a_function_of_the_swept_value_and_a_tensor(tmp_path):
    panels = {
        "a": {"csi": lambda level: csi.Noisy(level), "estimates": None},
        "b": {"csi": None, "estimates": H.flip(0)},
    }
    result = torchbf.compare({"it": PAPER}, H, panels=panels, sweep={"Level": [-2]}, output=tmp_path)
    close(result.samples("it", -2, "a"), rates(PAPER, H, csi_error_db=-2))
    close(result.samples("it", -2, "b"), rates(PAPER, H, estimates=H.flip(0)))


def test_an_argument_of_a_condition_that_is_not_set_is_refused():
    with pytest.raises(ValueError, match="argument of csi, which is not set"):
        rates(PAPER, MODEL, sweep={"csi.speed_kmh": [3]})


@pytest.mark.filterwarnings("error:.*serialize")
@pytest.mark.slow
def test_a_config_with_an_impaired_search_is_saved_as_it_ran(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    methods = {"it": Maximize(Impaired([Dac(1)]), PAPER, effort=0)}
    (record,) = torchbf.compare(methods, MODEL, samples=2, impairments="Dac(1)", output="out").records()
    for _ in range(2):
        close(configured((tmp_path / "out/config.yaml").read_text()), record["rate"])
