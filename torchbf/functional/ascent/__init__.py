"""The search on the true rate. Its files, in the order in which it runs:

- ``search``: :func:`ascend`, the whole search on a ``link.Link``.
- ``starts``: the analog matrices that it climbs from.
- ``schedule``: the stages of a climb, in which the two ends take turns.
- ``steps``: one end's turn, by gradient steps or by tabu search.
- ``objective``: the rate that a step climbs, whose formulas are in ``gradient``.
"""

from torchbf.functional.ascent.link import Link
from torchbf.functional.ascent.objective import RateObjective
from torchbf.functional.ascent.search import ascend
from torchbf.functional.ascent.steps import ascent_step, climb, tabu_search

__all__ = ["Link", "RateObjective", "ascend", "ascent_step", "climb", "tabu_search"]
