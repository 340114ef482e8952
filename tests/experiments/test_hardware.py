"""A comparison's tables show the methods' hardware wherever it differs."""

import pytest
import torch
from torch import nn

import torchbf
from tests.helpers import clustered
from torchbf import CodebookSelection, Design, EigenPhase, Frontend, FullyDigital
from torchbf.networks import AnalogOutput

CHANNEL = clustered(2, 2, 4, 8)


@pytest.fixture(autouse=True)
def plain_torch():
    with torchbf.kernels.default_backend("torch"):
        yield


def hardware(result):
    """The columns of the last table by their headings, without that of the names; None if there is no such table."""
    _, caption, text = str(result).rpartition("Hardware, where it differs")
    assert bool(caption) == ("hardware differs" in str(result))
    if not caption:
        return None
    header, _, *rows = ([cell.strip() for cell in line.split("|")[2:-1]] for line in text.strip().splitlines())
    return {heading: cells for heading, *cells in zip(header, *rows, strict=True)}


def test_a_trained_network_shows_its_chains():
    result = torchbf.compare({"solver": EigenPhase(2, Frontend(2)), "network": "unfolded-full"}, CHANNEL[:1])
    assert hardware(result) == {"tx chains": ["2", "4"], "rx chains": ["digital", "4"]}
    assert r"solver & 2 & digital \\" in result.latex().partition(r"\label{tab:comparison-2}")[2]


def descent(*frontend, **options):
    return torchbf.CoordinateDescent(1, Frontend(*frontend), max_sweeps=1, **options)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (EigenPhase(1, Frontend(2)), None),
        (FullyDigital(1), {"tx chains": ["2", "digital"]}),
        (descent(2, "partial", 1), {"tx connection": ["full", "partial"], "tx bits": ["unlimited", "1"]}),
        (torchbf.RateAscent(1, Frontend(2, delays=2), effort=0.02), {"tx delays": ["0", "2"]}),
        (descent(2, rx=Frontend(1)), {"rx chains": ["digital", "1"]}),
        (descent(2, power_constraint="total"), {"power limit": ["subcarrier", "total"]}),
        (EigenPhase(2, Frontend(2)), {"streams": ["1", "2"]}),
        (CodebookSelection(1, Frontend(2)), {"tx codebook": ["none", "DFT"]}),
        ({"model": descent(2), "tx_antennas": 4}, {"tx antennas": ["8", "4"]}),
    ],
)
def test_just_what_differs_is_shown(other, expected):
    assert hardware(torchbf.compare({"a": descent(2), "b": other}, CHANNEL)) == expected


class Silent(nn.Module):
    """States nothing, and sets random phases of this hardware."""

    multi_user = False

    def __init__(self, frontend, has_layer=False):
        super().__init__()
        self.layer = AnalogOutput(frontend) if has_layer else None
        self.project = lambda phases: torchbf.functional.project_analog((1j * phases).exp(), frontend)
        self.chains = frontend.rf_chains

    def forward(self, channel, power=1.0, noise=1.0):
        phases = 6 * torch.rand(len(channel), 8, self.chains, dtype=channel.real.dtype)
        digital = channel.new_full((*channel.shape[:2], self.chains, 1), 0.01)
        return Design((self.layer or self.project)(phases), digital)


@pytest.mark.parametrize(
    ("module", "expected"),
    [
        (Silent(Frontend(2)), None),
        (Silent(Frontend(3)), {"tx chains": ["2", "3"]}),
        (Silent(Frontend(2, "partial", 2)), {"tx connection": ["full", "partial"], "tx bits": ["unlimited", "2"]}),
        (Silent(Frontend(2, phase_bits=12), has_layer=True), {"tx bits": ["unlimited", "12"]}),
    ],
)
def test_a_module_that_states_no_hardware_shows_that_of_its_design(module, expected):
    torch.manual_seed(0)
    assert hardware(torchbf.compare({"a": descent(2), "b": module}, CHANNEL)) == expected


def test_a_sweep_of_all_methods_is_no_difference_and_one_of_a_single_method_is():
    methods, sweep = {"a": descent(2), "b": descent(2)}, {"tx.rf_chains": [2, 3]}
    assert hardware(torchbf.compare(methods, CHANNEL, sweep=sweep)) is None
    assert hardware(torchbf.compare(methods | {"b": descent}, CHANNEL, sweep={"Chains": [2, 3]})) == {
        "tx chains": ["2", "2 / 3"]
    }


def test_panels_share_one_table_unless_their_hardware_differs():
    methods = {"a": descent(2), "b": FullyDigital(1)}
    for key, tables in (("snr_db", 1), ("tx.rf_chains", 2)):
        result = torchbf.compare(methods, CHANNEL, panels={"low": {key: 2}, "high": {key: 3}})
        assert str(result).count("Hardware, where it differs") == tables
    assert "high: Hardware" in str(result) and hardware(result) == {"tx chains": ["3", "digital"]}
