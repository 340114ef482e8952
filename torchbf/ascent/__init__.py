"""The search on the true rate. It is given the hardware and a link with its objective, and knows neither's kind."""

from torchbf.ascent.driver import solve
from torchbf.ascent.search import ascend
from torchbf.hardware.steps import ascent_step, climb, tabu_search
from torchbf.kinds.analog_rates import RateObjective
from torchbf.kinds.link import Link

__all__ = ["Link", "RateObjective", "ascend", "ascent_step", "climb", "solve", "tabu_search"]
