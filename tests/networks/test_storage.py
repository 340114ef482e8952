from pathlib import Path

import pytest
import torch

import torchbf
from tests.commands import python
from tests.helpers import assert_same_design, clustered, randomized, seeded
from torchbf import Cell, ClusteredChannel, CoordinateDescent, Frontend, MultiUserHybrid, networks
from torchbf.experiments.shipped import shipped_configs
from torchbf.io.config import read_config
from torchbf.jobs.running import declared_kind
from torchbf.networks.recipes import describe


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "snr_db", "share"),
    [
        ("unfolded-full", 0, 1.02),
        ("unfolded-full", -10, 1.0),
        ("unfolded-full", 10, 1.0),
        ("unfolded-partial", 0, 1.13),
        ("graph-full", 0, 0.99),
        ("unfolded-multi-user", 94, 1.03),
    ],
)
@torch.no_grad()
def test_shipped_weights_reach_their_share_of_the_papers_rate(name, snr_db, share):
    network = torchbf.pretrained(name)
    model, paper = (
        (Cell(), MultiUserHybrid(network.tx))
        if network.multi_user
        else (ClusteredChannel(), CoordinateDescent(2, network.tx, network.rx))
    )
    channel = model.sample(200, seeded())
    ours, theirs = (
        declared_kind(network).rate(channel, solver(channel, 10 ** (snr_db / 10))).mean() for solver in (network, paper)
    )
    assert ours >= share * theirs


def test_shipped_weights_are_small_and_have_their_configs():
    assert sum(path.stat().st_size for path in Path(networks.__file__).with_name("weights").iterdir()) < 2e6
    for name in networks.PRETRAINED:
        configured, recipe = (
            read_config(shipped_configs("train")[name])["model"]["network"],
            describe(torchbf.pretrained(name)),
        )
        assert configured["class_path"] == recipe["class_path"]
        if name == "unfolded-wmmse":
            assert configured["init_args"].items() <= recipe["init_args"].items()
            continue
        end = "tx"
        if "sounding" in configured["init_args"]:
            configured, recipe, end = configured["init_args"]["sounding"], recipe["init_args"]["sounding"], "frontend"
        assert Frontend(**configured["init_args"][end]) == Frontend(**recipe["init_args"][end]["init_args"])


@pytest.mark.slow
def test_a_saved_model_loads_whole_without_lightning(tmp_path):
    network = randomized(networks.GraphNetwork(2, Frontend(3, "partial", 2), layers=2, width=5))
    torchbf.save_model(tmp_path / "m.pt", network)
    state = torch.get_rng_state()
    assert_same_design(torchbf.load_model(tmp_path / "m.pt")(clustered()), network(clustered()), 0)
    assert torch.equal(state, torch.get_rng_state())
    assert (
        python("-c", "import sys, torchbf; torchbf.load_model('m.pt'); print('lightning' in sys.modules)", cwd=tmp_path)
        == "False\n"
    )


class Forgetful(torch.nn.Linear):
    def __init__(self, size):
        super().__init__(size, size)


class Misleading(torch.nn.Module):
    """Its attributes have its arguments' names, and other values."""

    def __init__(self, scale):
        super().__init__()
        self.scale, self.layer = 2 * scale, torch.nn.Linear(2, 2)

    def forward(self, values):
        return self.scale * self.layer(values)


class Layered(torch.nn.Module):
    def __init__(self, layers):
        super().__init__()
        self.layers = torch.nn.Sequential(*(torch.nn.LazyLinear(2) for _ in range(layers)), torch.nn.BatchNorm1d(2))
        self.encoder, self.memory = torch.nn.TransformerEncoderLayer(2, 1, 3), torch.nn.GRU(2, 2)
        self.register_buffer("offset", torch.randn(2), persistent=False)

    def forward(self, values):
        return self.memory(self.encoder(self.layers(values)))[0] + self.offset


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [Forgetful, Misleading, Layered, lambda n: torch.nn.Sequential(Misleading(n))])
def test_a_model_that_does_not_keep_its_arguments_loads(kind, tmp_path):
    network, values = kind(2), torch.randn(5, 2, generator=seeded())
    network(values)
    torchbf.save_model(tmp_path / "m.pt", network)
    loaded = torchbf.load_model(tmp_path / "m.pt")
    assert torch.equal(loaded(values), network.eval()(values))
    assert len([*loaded.parameters()]) == len([*network.parameters()])


def test_saving_says_what_keeps_a_model_from_loading(tmp_path):
    network = Forgetful(2)
    network.activation = lambda values: values
    with pytest.warns(UserWarning, match=r"argument 'size'.*Forgetful.activation holds a function.*into="):
        torchbf.save_model(tmp_path / "m.pt", network)
    with pytest.raises(ValueError, match=r"argument 'size'.*into="):
        torchbf.load_model(tmp_path / "m.pt")
    assert torch.equal(torchbf.load_model(tmp_path / "m.pt", Forgetful(2)).weight, network.weight)


@pytest.mark.parametrize(
    ("outline", "message"),
    [
        (("module", ("pathlib.Path", {})), "is not an nn.Module"),
        (("module", ("torch.fx.graph_module.GraphModule", {})), "cannot hold"),
        (("function", "builtins.print"), "builtins.print"),
        (("list", []), "describes no nn.Module"),
    ],
)
def test_an_outline_can_name_only_layers_and_activations(outline, message, tmp_path):
    torch.save({"torchbf": {"format_version": 1, "state_dict": {}, "outline": outline}}, tmp_path / "m.pt")
    with pytest.raises(ValueError, match=message):
        torchbf.load_model(tmp_path / "m.pt")


@pytest.mark.parametrize(
    ("class_path", "version", "message"),
    [
        ("this.Poem", 1, "import this first"),
        ("pathlib.Path", 1, "is not an nn.Module"),
        ("torchbf.networks.GraphNetwork", 2, "format version 2"),
    ],
)
def test_a_file_can_name_only_modules_at_hand(class_path, version, message, tmp_path):
    record = {"format_version": version, "state_dict": {}, "recipe": {"class_path": class_path, "init_args": {}}}
    torch.save({"torchbf": record}, tmp_path / "m.pt")
    with pytest.raises(ValueError, match=message):
        torchbf.load_model(tmp_path / "m.pt")


def test_a_pickled_module_is_refused(tmp_path):
    torch.save(torch.nn.Linear(2, 2), tmp_path / "m.pt")
    with pytest.raises(ValueError, match="pickled objects are never loaded"):
        torchbf.load_model(tmp_path / "m.pt")


@pytest.mark.parametrize("name", ["graph-full", "unfolded-full"])
@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_shipped_networks_solve_line_of_sight_in_any_units(name, scale):
    channel = ClusteredChannel(32, 8, 4, 1, 1).sample(16, seeded())
    rate = torchbf.spectral_efficiency(channel, torchbf.pretrained(name)(channel * scale, 0.01, scale**2), 1.0)
    torch.testing.assert_close(
        rate, torchbf.functional.capacity(channel, 2, 0.01), rtol=1e-3 if name == "graph-full" else 0.05, atol=0
    )
