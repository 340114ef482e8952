"""What a notebook asks of the last line of a cell, where pyplot has not been used."""

import io

import matplotlib.image
import pytest

import torchbf
from tests.helpers import clustered
from torchbf.experiments.plots import plot_beams

CHANNEL = clustered(3, 1, 2, 4)
SOLVER = torchbf.FullyDigital(1, backend="torch")


@pytest.mark.parametrize(
    "figure",
    [
        pytest.param(lambda: torchbf.compare({"it": SOLVER}, CHANNEL).figure(), marks=pytest.mark.slow),
        pytest.param(lambda: torchbf.compare({"it": SOLVER}, CHANNEL).cdf_figure(), marks=pytest.mark.slow),
        lambda: plot_beams(SOLVER(CHANNEL[0])),
    ],
)
def test_a_figure_shows_as_its_picture(figure):
    data, shown = figure()._repr_png_()
    pixels = matplotlib.image.imread(io.BytesIO(data))
    assert pixels.shape[1] == 2 * shown["width"] > 900 and pixels[..., :3].min() < 0.2 < pixels[..., :3].mean()
