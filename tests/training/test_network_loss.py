"""Training on a loss that the network supplies."""

import pytest
import torch
from lightning.pytorch import Trainer

import torchbf
from tests.training.small import fit
from torchbf import ClusteredChannel, Frontend, networks
from torchbf.pilots import Sounding
from torchbf_training import BeamformingModule, ChannelData

pytestmark = pytest.mark.filterwarnings("ignore:.*many workers", "ignore:.*LeafSpec")

USERS = torchbf.IndependentUsers(ClusteredChannel(4, 1, 1), 2)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


def test_the_networks_own_loss_is_what_falls():
    network = networks.ManNet(1, Frontend(2), num_tx=6, layers=2, iterations=1, training_iterations=1)
    data = ChannelData(ClusteredChannel(6, 2, 2), batch_size=8, epoch_samples=8, fresh=False, held_out_samples=1)
    with torch.no_grad():
        before = network.forward_with_loss(next(iter(data.train_dataloader())).channel)[1].mean().item()
    module, losses = BeamformingModule(network, loss="network", learning_rate=0.02), []
    module.on_before_backward = lambda loss: losses.append(loss.item())
    Trainer(max_epochs=5, enable_model_summary=False, **QUIET).fit(module, data)
    assert losses[0] == pytest.approx(before, rel=1e-4)
    assert losses[-1] < 0.9 * before


def test_a_network_without_a_loss_is_named():
    with pytest.raises(ValueError, match="needs a forward_with_loss method, which GraphNetwork lacks"):
        BeamformingModule(networks.GraphNetwork(1, Frontend(2)), loss="network")


class Plain(networks.PilotNetwork):
    def __init__(self):
        super().__init__(Sounding(2, Frontend(2), 4, learned=True), profiles=2, steps=1)

    def with_rate(self, channel, power, noise, weights=None, **options):
        design = self(channel, power, noise, weights, **options)
        return design, -(torchbf.user_rates(channel, design, noise) * (1 if weights is None else weights)).sum(-1)

    def forward_with_loss(self, channel, power, noise):
        return self.with_rate(channel, power, noise)


class Named(Plain):
    def forward_with_loss(self, channel, power, noise, weights=None, pilot_power=None, generator=None):
        return self.with_rate(channel, power, noise, weights, pilot_power=pilot_power, generator=generator)


class Keywords(Plain):
    def forward_with_loss(self, channel, power, noise, **options):
        return self.with_rate(channel, power, noise, **options)


class PlainForward(Plain):
    def forward(self, channel, power, noise):
        return super().forward(channel, power, noise)


def trained(kind, loss, **data):
    """The last step's logs, and how far the weights have moved."""
    torch.manual_seed(0)
    network = kind()
    before = torch.nn.utils.parameters_to_vector(network.parameters())
    logs = fit(network, {"model": USERS, **data}, loss=loss).callback_metrics
    moved = torch.nn.utils.parameters_to_vector(network.parameters()) - before
    return {name: value.item() for name, value in logs.items()}, moved


@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        (Plain, "network"),
        (PlainForward, "rate"),
        (Plain, lambda design, batch: -torchbf.user_rates(batch.channel, design).sum(-1)),
    ],
)
def test_the_shortest_form_of_each_hook_trains_a_network_from_pilots(kind, loss):
    logs, moved = trained(kind, loss)
    assert logs["train/loss"] == pytest.approx(-logs["train/rate"], rel=1e-5)
    assert moved.abs().max() > 1e-3


@pytest.mark.parametrize("kind", [Named, Keywords])
def test_a_loss_that_takes_them_gets_the_pilots_noise_their_power_and_the_weights(kind):
    (own, _), (rate, _) = (trained(kind, loss, pilot_snr_db=-5, weights=[3, 1]) for loss in ("network", "rate"))
    assert own["train/loss"] == pytest.approx(rate["train/loss"], rel=1e-4)


def test_what_a_loss_cannot_take_is_not_dropped_in_silence():
    with pytest.raises(ValueError, match="forward_with_loss takes no pilot_power; add pilot_power=None"):
        trained(Plain, "network", pilot_snr_db=-5)
    with pytest.warns(UserWarning, match="forward_with_loss has no argument weights"):
        trained(Plain, "network", weights=[3, 1])


def test_a_loss_without_its_design_is_named():
    class Bare(Plain):
        def forward_with_loss(self, channel, power, noise):
            return self.with_rate(channel, power, noise)[1]

    with pytest.raises(TypeError, match=r"Bare\.forward_with_loss must return a torchbf\.Design and a tensor"):
        trained(Bare, "network")
