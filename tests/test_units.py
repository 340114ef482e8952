import math

import numpy as np
import pytest
import torch

from torchbf import units


def test_known_levels():
    assert units.watts_to_dbm(units.thermal_noise(1.0)) == pytest.approx(-173.98, abs=0.01)
    assert units.watts_to_dbm(units.thermal_noise(1e6, noise_figure_db=7)) == pytest.approx(-106.98, abs=0.01)
    assert units.dbm_to_watts(np.array([30.0, 0])).tolist() == pytest.approx([1, 1e-3])
    assert units.linear_to_db(torch.tensor([100.0, 0])).tolist() == [20, -math.inf]
    assert units.link_budget(power_dbm=20, noise_dbm=-80) == pytest.approx((0.1, 1e-11))


@pytest.mark.parametrize(
    "given", [{"power_dbm": 3}, {"snr_db": 0, "power_dbm": 3, "noise_dbm": 0}, {"snr_db": 1e10}, {"snr_db": math.nan}]
)
def test_an_unclear_link_budget_is_refused(given):
    with pytest.raises(ValueError, match="snr_db"):
        units.link_budget(**given)
