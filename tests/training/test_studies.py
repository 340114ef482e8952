"""Every variant with every seed, in one call."""

import csv
from pathlib import Path

import numpy as np
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

import torchbf
from tests import commands
from tests.advice.following import close, rates, run
from tests.helpers import clustered
from tests.runs import TRAINING
from torchbf_training import BeamformingModule, study
from torchbf_training.cli import main
from torchbf_training.variants import parse_axis, variants_of

CONFIG, MODEL = yaml.safe_load(TRAINING), torchbf.ClusteredChannel(4, 2, 1)
CONFIG["model"] |= {
    "teacher": {"class_path": "torchbf.EigenPhase", "init_args": {"num_streams": 1, "tx": {"rf_chains": 1}}}
}
GRID = {"model.learning_rate": [0.1, 0.01]}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def runs():
    return {path.parent.relative_to("out").as_posix() for path in Path("out").rglob("events.out.*")}


def at(result, level=0):
    return {record["method"]: record for record in result.records() if record["value"] == level}


@pytest.mark.slow
def test_a_study_its_files_and_its_runs():
    result = study(CONFIG, 2, GRID, samples=6)
    records = at(result)
    assert [*records] == ["learning_rate=0.1", "learning_rate=0.01", "untrained", "teacher", "fully-digital"]
    for name, paths in result.models.items():
        each = [rates(path, MODEL, samples=6).mean() for path in paths]
        close(
            [records[name][key] for key in ("rate", "seed_std", "steps")],
            [np.mean(each), np.std(each, ddof=1), 1],
            rtol=0.01,
        )
        assert each[0] != each[1] and name in Path("out/table.md").read_text()
    close(records["fully-digital"]["rate"], rates(torchbf.FullyDigital(1), MODEL, samples=6).mean())
    close(
        at(result, 10)["teacher"]["rate"],
        rates(torchbf.EigenPhase(1, torchbf.Frontend(1)), MODEL, samples=6, snr_db=10).mean(),
    )
    assert Path("out/table.tex").read_text() == result.latex() and Path("out/plot.pdf").stat().st_size > 1000
    assert runs() == {"teacher", "fully-digital", *(f"{name}/seed {seed}" for name in result.models for seed in (0, 1))}
    events = {name: EventAccumulator(f"out/{name}").Reload() for name in runs()}
    assert [tag for each in events.values() for tag in each.Tags()["images"]] == ["all_methods/rate_over_snr"]
    assert len(events["teacher"].Scalars("val/rate")) == 2
    content = events["learning_rate=0.1/seed 1"].PluginTagToContent("hparams")["_hparams_/session_start_info"]
    shown = HParamsPluginData.FromString(content).session_start_info.hparams
    assert {name: value.number_value for name, value in shown.items()} == {"seed": 1, "model.learning_rate": 0.1}


@pytest.mark.slow
def test_it_resumes_skips_what_is_finished_and_notices_changes(monkeypatch):
    options, step, steps = {"trainer.max_epochs": 2}, BeamformingModule.training_step, []
    whole = at(study(CONFIG, 2, output="whole", samples=4, options=options))

    def counted(self, *arguments):
        steps.append(self.global_step)
        if len(steps) == 4:
            raise RuntimeError("the power failed")
        return step(self, *arguments)

    monkeypatch.setattr(BeamformingModule, "training_step", counted)
    with pytest.raises(RuntimeError, match="power failed"):
        study(CONFIG, 2, samples=4, options=options)
    resumed = at(study(CONFIG, 2, samples=4, options=options))
    assert steps == [0, 1, 0, 1, 1]
    close(
        [resumed["student"]["rate"], resumed["untrained"]["rate"]],
        [whole["student"]["rate"], whole["untrained"]["rate"]],
        rtol=1e-6,
    )
    for key, value in {"model.learning_rate": 0.5, "trainer.gradient_clip_val": 3}.items():
        with pytest.raises(ValueError, match=key):
            study(CONFIG, 2, samples=4, options=options | {key: value})
    assert at(study(CONFIG, 2, samples=4, options={"trainer.max_epochs": 3}))["student"]["steps"] == 3


@pytest.mark.slow
def test_the_command_on_labels_with_a_panel_for_each_way_of_scoring():
    np.save("h.npy", clustered(20, 1, 2, 4))
    recorded = run("solve h.npy --layout torchbf --streams 1 --chains 1 --digital-receiver --save-channels")
    Path("c.yaml").write_text(TRAINING)
    grid = ["--grid", "data.impairments=Dac(1),Dac(12)", "--grid=model.loss=distillation"]
    main(["study", "--config=c.yaml", "--seeds=1", *grid, "--data.model=null", "--data.labels=rates.npz"])
    rows = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    coarse, fine = (float(row["rate"]) for row in rows if row["method"] == "labels")
    held_out = torchbf.jobs.splits.split_samples(20, 2, 0)["test"]
    assert fine == pytest.approx(recorded[held_out].mean(), rel=1e-3) and coarse < 0.7 * fine
    assert {"impairments=Dac(1)/labels", "impairments=Dac(12)/fully-digital"} < runs()


def test_the_variants_of_a_grid():
    grid = dict(
        map(parse_axis, ["model.network.tx.phase_bits,model.teacher.tx.phase_bits=1,null", "data.batch_size=[2]"])
    )
    first, second = variants_of(grid)
    assert (first.name, first.panel, second.network) == (
        "phase_bits=1, batch_size=2",
        "phase_bits=1",
        "phase_bits=null",
    )
    assert second.changes == {
        "model.network.tx.phase_bits": None,
        "model.teacher.tx.phase_bits": None,
        "data.batch_size": 2,
    }
    assert parse_axis("data.snr_db=[0,10],5")[1] == [[0, 10], 5]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--grid", "model.loss"], "as in model.loss=rate,mix"),
        (["--grid", "model.loss=rate,rate"], "different values"),
        (["--grid", "model.lose=rate"], "did you mean 'model.loss'"),
        (["--grid", "model.loss=rate,mix"], "needs a teacher"),
        (["--grid", "seed_everything=1,2"], "sets seed_everything itself"),
        (["--seeds", "0"], "seeds"),
        (["--trainer.devices", "2"], "one device"),
    ],
)
def test_a_mistake_shows_before_any_training(flags, words, capsys):
    Path("c.yaml").write_text(TRAINING)
    assert words in commands.refusal(capsys, "study", "--config", "c.yaml", *flags, command=lambda *given: main(given))
    assert not Path("out").exists()


@pytest.mark.slow
def test_a_new_front_end_and_an_edited_loss_are_noticed(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("study_loss.py").write_text(
        "SIGN = 1\ndef loss(design, batch):\n    return SIGN * design.analog_precoder.real"
    )
    options = {"model.loss": "study_loss.loss"}
    study(CONFIG, 1, samples=2, options=options)
    with pytest.raises(ValueError, match=r"model\.network\.rx=None.*another --output"):
        study(CONFIG, 1, samples=2, options=options | {"model.network.rx": {"rf_chains": 1}})
    monkeypatch.setattr("study_loss.SIGN", -1)
    with pytest.raises(ValueError, match="other code"):
        study(CONFIG, 1, samples=2, options=options)
