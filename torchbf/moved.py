"""Released names that now lie above the place where programs look for them. They are put there from here, so that
no lower layer imports a higher one.
"""

import sys

from torchbf import ascent, functional, hardware
from torchbf.functional import gradients
from torchbf.kinds import analog_rates, link, starts

for _name in ("Link", "RateObjective", "ascend", "ascent_step", "climb", "tabu_search"):
    setattr(functional, _name, getattr(ascent, _name))
    functional.__all__.append(_name)

for _path, _module in {
    "functional.ascent": ascent,
    "functional.ascent.gradient": gradients,
    "functional.ascent.link": link,
    "functional.ascent.objective": analog_rates,
    "functional.ascent.starts": starts,
    "functional.ascent.steps": hardware.steps,
    "power": hardware.consumption,
}.items():
    sys.modules[f"torchbf.{_path}"] = _module
    _parent, _, _name = f"torchbf.{_path}".rpartition(".")
    setattr(sys.modules[_parent], _name, _module)
