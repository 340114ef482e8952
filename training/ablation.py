"""What a study returns and leaves behind: its ablation table, its figure, and its card in TensorBoard."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from torchbf.ascent.goal import objective_name
from torchbf.experiments import tables
from torchbf.experiments.charts import chart_of
from torchbf.experiments.curves import Chart, card_figure, column_figure, pixels
from torchbf.experiments.equipment import differing_aspects
from torchbf.experiments.latex import latex
from torchbf.experiments.outcomes import Outcome, Panel, panels_of
from torchbf.experiments.remarks import remarks_on
from torchbf.experiments.report import result_records, write_csv, write_figure
from torchbf.io.files import write_text
from torchbf.io.text import printable

from .boards import FRONT, relative_chart

BOUND = "fully-digital"
_CARD_SUFFIX = ".study"


class StudyResult:
    """The outcome of :func:`study`. It prints as its ablation table.

    Attributes:
        directory: Holds the trainings, the tables and the figure.
        models: For each variant, the paths of its seeds' models. ``torchbf.compare`` takes this as its methods.
    """

    def __init__(
        self, directory: Path, outcomes: Sequence[Outcome], models: dict[str, list[Path]], steps: Mapping[str, int]
    ) -> None:
        self.directory, self.models = directory, models
        self._outcomes, self._panels, self._steps = outcomes, panels_of(outcomes), steps

    def __repr__(self) -> str:
        return tables.markdown(self._tables())

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_markdown_(self) -> str:
        return repr(self)

    def records(self) -> list[dict[str, Any]]:
        """Those of ``compare`` for each method at each SNR, which is their ``value``, with the training ``steps``."""
        return [record | {"steps": self._steps.get(record["method"], 0)} for record in result_records(self._outcomes)]

    def latex(self, label: str = "ablation") -> str:
        """The table for a paper. It needs the package booktabs."""
        return latex(self._tables(), label)

    def figure(self) -> Figure:
        """Each variant's mean over the SNR with a band of one standard deviation over its seeds, and its share."""
        return column_figure(self._charts())

    def _charts(self) -> list[list[Chart]]:
        return [[chart_of(panel), self._relative(panel, baselines=False)] for panel in self._panels]

    def _tables(self) -> list[tables.Table]:
        """At the middle of the training's SNR. The training steps have the place of the time."""
        found = []
        for panel in self._panels:
            outcome = panel.outcomes[len(panel.outcomes) // 2]
            point = outcome.point
            where = ", ".join(filter(None, [panel.name, f"{point.samples:,} channels at {point.value:g} dB"]))
            table, *hardware = tables.tables_of([Panel(where, [replace(outcome, point=replace(point, sweep=None))])])
            steps = [str(self._steps.get(m.name, 0)) if m.seeds else tables.ABSENT for m in point.methods]
            rows = [[*row[:-1], own] for row, own in zip(table.rows, steps, strict=True)]
            table = replace(table, header=[*table.header[:-1], "steps"], rows=rows)
            hybrid = replace(outcome, point=replace(point, methods=point.methods[:-1]))
            if differing_aspects(Panel("", [hybrid])):
                found += [table, *hardware]
            else:  # it goes without saying that the bound's hardware differs
                found.append(replace(table, remarks=remarks_on(Panel("", [outcome]), hardware=False)))
        return found

    def _save(self, folders: Mapping[str, Path]) -> None:
        """``folders`` hold each panel's baselines. The card joins the bound's run, and replaces an earlier one."""
        records = self.records()
        columns = [*dict.fromkeys(key for record in records for key in record if not key.startswith("ms_"))]
        write_csv(self.directory / "results.csv", columns, ([record.get(key) for key in columns] for record in records))
        write_text(self.directory / "table.md", repr(self))
        write_text(self.directory / "table.tex", self.latex())
        write_figure(self._charts(), "", self.directory / "plot")
        for panel in self._panels:
            earlier = [*(run := folders[panel.name] / BOUND).glob(f"events.out.tfevents.*{_CARD_SUFFIX}")]
            with SummaryWriter(run, filename_suffix=_CARD_SUFFIX) as log:
                tag = f"{FRONT}/{panel.outcomes[0].point.settings.metric}_over_snr"
                log.add_image(tag, pixels(card_figure(self._relative(panel, baselines=True))), dataformats="HWC")
            for path in earlier:
                path.unlink()

    def _relative(self, panel: Panel, baselines: bool) -> Chart:
        """Without the untrained networks and the bound, beside which the variants could not be told apart."""
        objective = panel.outcomes[0].point.settings.objective
        chart = relative_chart(chart_of(panel).curves, None if objective is None else objective_name(objective))
        shown = zip(chart.curves[:-1], panel.methods, strict=False)
        return replace(chart, curves=[c for c, m in shown if m.name in self.models or (baselines and not m.seeds)])
