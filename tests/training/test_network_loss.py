"""Training on a loss that the network supplies."""

import pytest
import torch
from lightning.pytorch import Trainer

from torchbf import ClusteredChannel, Frontend, networks
from torchbf_training import BeamformingModule, ChannelData

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


@pytest.mark.filterwarnings("ignore:.*many workers", "ignore:.*LeafSpec")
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
