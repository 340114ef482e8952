import pytest
import torch

from tests.helpers import seeded
from torchbf import Cell, ClusteredChannel, IndependentUsers


@pytest.mark.parametrize("fractional_bandwidth", [0.0, 0.2])
def test_each_row_is_a_draw_of_the_single_user_model(fractional_bandwidth):
    model = ClusteredChannel(6, 1, 5, num_clusters=2, num_rays=3, fractional_bandwidth=fractional_bandwidth)
    alone = model.sample(6, seeded(), dtype=torch.complex128)
    together = IndependentUsers(model, 3).sample(2, seeded(), dtype=torch.complex128)
    torch.testing.assert_close(together, alone.reshape(2, 3, 5, 6).transpose(1, 2))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="num_users must be at least 1"):
        IndependentUsers(ClusteredChannel(num_rx=1), 0)
    with pytest.raises(TypeError, match="model must be a channel model"):
        IndependentUsers(4, 4)
    with pytest.raises(ValueError, match="model must be of a single user, but Cell is multi-user"):
        IndependentUsers(Cell(), 2)
