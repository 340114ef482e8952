"""Which beamformers take switches and delay lines, what the hardware consumes, and both in the commands."""

import inspect
from dataclasses import replace

import pytest
import torch
from matplotlib.figure import Figure

import torchbf
from tests import commands
from tests.helpers import clustered, seeded
from torchbf import ClusteredChannel, EigenPhase, Frontend, PowerModel, energy_efficiency, networks
from torchbf.jobs.running import declared_kind

SIZES = {"num_streams": 1, "num_tx": 8, "num_rx": 4, "effort": 0.03, "width": 4}
HYBRID = {
    name: member
    for module in (torchbf, networks)
    for name in module.__all__
    if inspect.isclass(member := getattr(module, name))
    and issubclass(member, torch.nn.Module)
    and "tx" in inspect.signature(member).parameters
    and not name.endswith("Beamformer")
}


@pytest.mark.parametrize("frontend", [Frontend(4, "dynamic"), Frontend(4, delays=2)], ids=["switches", "delays"])
@pytest.mark.parametrize("name", HYBRID)
@pytest.mark.mostly_slow
def test_every_beamformer_sets_the_hardware_or_refuses_it(name, frontend):
    arguments = {key: value for key, value in SIZES.items() if key in inspect.signature(HYBRID[name]).parameters}
    try:
        module = HYBRID[name](tx=frontend, **arguments).eval()
    except ValueError as error:
        assert "Ascent" not in name and f"{name} cannot set" in str(error)
        return
    kind, paths = declared_kind(module), ClusteredChannel(8, 4, 2).sample_paths(2, seeded())
    channel = paths if module.needs_paths else paths.dense()
    channel = channel if len(kind.axes) == 3 else channel.unsqueeze(0)
    kind.check_feasible(module, module(channel), channel.shape, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["UnfoldedAscent", "MultiUserUnfoldedAscent", "Perceptron"])
@pytest.mark.parametrize("tx", [Frontend(4, "dynamic", 2), Frontend(4, delays=2, max_delay=2)])
def test_networks_can_be_trained_and_saved_with_the_hardware(name, tx, tmp_path):
    sizes = SIZES | {"rx": tx, "rounds": 1, "steps": 2}
    network = HYBRID[name](tx=tx, **{k: v for k, v in sizes.items() if k in inspect.signature(HYBRID[name]).parameters})
    channel = clustered(rx=4, tx=8, dtype=torch.complex64)
    design = network(channel)
    declared_kind(network).rate(channel, design).sum().backward()
    gradients = {key: value.grad for key, value in network.named_parameters()}
    assert all(each.isfinite().all() for each in gradients.values()) and any(map(torch.any, gradients.values()))
    assert all(each.any() for key, each in gradients.items() if "delays" in key)
    torchbf.save_model(tmp_path / "model.pt", network)
    torch.testing.assert_close(torchbf.load_model(tmp_path / "model.pt")(channel).precoder, design.precoder)


def test_impossible_hardware_is_named():
    for build, message in [
        (lambda: Frontend(2, "dynamic", delays=2), "delays need connection"),
        (lambda: Frontend(2, max_delay=1.0), "needs delays"),
        (lambda: Frontend(2, delays=0), "delays must be at least 1"),
        (lambda: Frontend(2, delays=2, max_delay=-1), "max_delay must be non-negative"),
        (
            lambda: torchbf.RateAscent(1, Frontend(2, "partial", delays=6))(clustered()),
            "more than the 5 phase shifters",
        ),
        (lambda: torchbf.CoordinateDescent(1, Frontend(2), Frontend(2, delays=2)), "cannot set rx's delay lines"),
        (lambda: torchbf.Sounding(2, Frontend(2, "dynamic"), 8), "cannot set the switches"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


@pytest.mark.parametrize(
    ("frontend", "milliwatts"),
    [
        (None, 64 * (45 + 2 * 560)),
        (Frontend(4), 4 * 1165 + 256 * 42 + 68 * 19.5),
        (Frontend(4, phase_bits=6), 4 * 1165 + 256 * 42 + 68 * 19.5),
        (Frontend(4, "partial", 1), 4 * 1165 + 64 * 10 + 4 * 19.5),
        (Frontend(4, "dynamic", 2), 4 * 1165 + 64 * (21 + 5) + 4 * 19.5),
        (Frontend(4, phase_bits=4, delays=8), 4 * 1165 + 256 * 42 + 32 * 285 + 100 * 19.5),
    ],
)
def test_components_are_counted(frontend, milliwatts):
    expected = (64 * (268 + 136) + 2 * milliwatts) / 1000
    assert PowerModel().consumed_power(64, 64, frontend, frontend) == pytest.approx(expected)


def test_energy_efficiency_counts_every_user_and_takes_other_figures():
    channel, tx, model = clustered(rx=3), Frontend(3, phase_bits=2), PowerModel(phase_shifter=0.1, adc=0, baseband=1)
    design = torchbf.MultiUserHybrid(tx)(channel)
    watts = 11 * 0.268 + 3 * 1.165 + 33 * 0.1 + 14 * 0.0195 + 1 + 3 * (0.136 + 0.045 + 1)
    expected = torchbf.user_rates(channel, design, 2.0).sum(-1) * 1e8 / watts
    torch.testing.assert_close(energy_efficiency(channel, design, 2.0, tx=tx, model=model, bandwidth=1e8), expected)
    with pytest.raises(ValueError, match="needs that hardware: tx="):
        energy_efficiency(channel, design)
    with pytest.raises(ValueError, match="does not keep to"):
        energy_efficiency(channel, design, tx=Frontend(3, "dynamic"))
    with pytest.raises(ValueError, match="switch must be non-negative"):
        PowerModel(switch=-1)


def test_compare_measures_energy_efficiency():
    channel, tx = clustered(), Frontend(2, "dynamic", 2)
    solver = EigenPhase(2, tx)
    result = torchbf.compare({"greedy": solver}, channel, metric="energy_efficiency", power_model={"switch": 0.5})
    expected = energy_efficiency(channel, solver(channel), tx=tx, model=PowerModel(switch=0.5)).mean().item()
    assert result.records()[0]["energy_efficiency"] == pytest.approx(expected)


def test_a_name_and_a_colour_may_start_with_a_hash():
    methods = {"#1": {"model": EigenPhase(1, Frontend(2)), "style": {"color": "#0072b2"}}}
    axes = torchbf.compare(methods, clustered(), x_axis="consumed_power").plot(Figure().subplots())
    assert [(line.get_label(), line.get_color()) for line in axes.lines] == [("#1", "#0072b2")]


def test_solve_saves_switches_and_delays(tmp_path, capsys):
    torch.save(channel := clustered(), tmp_path / "h.pt")
    hardware = [
        "--chains",
        "2",
        "--delays",
        "3",
        "--max-delay",
        "1.5",
        "--rx-connection",
        "dynamic",
        "--phase-bits",
        "2",
    ]
    given = [tmp_path / "h.pt", "--layout", "batch subcarrier rx tx", "-o", tmp_path / "d.npz"]
    commands.torchbf("solve", *given, "--solver", "rate-ascent", "--effort", "0.05", *hardware)
    assert "3 delay lines" in "".join(capsys.readouterr())
    saved = torchbf.load_results(tmp_path / "d.npz")
    assert saved.design.precoder_delays.shape == (3, 3, 2) and 0 < saved.design.precoder_delays.max() <= 1.5
    assert ((saved.arrays["analog_combiner_codes"] >= 0).sum(-1) == 1).all()
    torch.testing.assert_close(torchbf.spectral_efficiency(channel, saved.design), saved.arrays["rate"].double())
    commands.torchbf("score", given[0], given[-1], *given[1:3], *hardware[-4:])
    assert "The design is feasible" in capsys.readouterr().out


def test_the_bit_error_rate_sees_the_delays_of_a_receiver_without_a_digital_stage():
    class AnalogOnly(torchbf.Asymptotic):
        def solve(self, *arguments):
            return replace(super().solve(*arguments), digital_combiner=None)

    paths = ClusteredChannel(4, 32, 6, 2, 1, fractional_bandwidth=0.3).sample_paths(3, seeded())
    hardware = (1, Frontend(2), Frontend(2, delays=4))
    methods = {"whole": torchbf.Asymptotic(*hardware), "analog": AnalogOnly(*hardware)}
    whole, analog = torchbf.compare(methods, paths, metric="ber", snr_db=-10).records()
    assert analog["ber"] == pytest.approx(whole["ber"], rel=1e-4)
