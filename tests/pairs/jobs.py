"""A case through each job, as a user would ask for it. Every one gives the metric for each sample."""

import dataclasses

import lightning
import torch

import torchbf
import torchbf_training as training
from tests import commands
from tests.pairs import links
from tests.pairs.settings import FRONTENDS, PLAIN
from torchbf.jobs.trial import run_trial

OBJECTIVE = "tests.pairs.links.objective"


def reported(case):
    return "objective" if case["objective"] else "rate"


def config_of(case):
    """The case's settings under their keys in a config."""
    config = {name: case[name] for name in ("csi_error_db", "paths", "metric", "weights") if case[name] != PLAIN[name]}
    config |= {"weights": links.WEIGHTS} if case["weights"] == "fixed" else {}
    texts = {"own": "tests.pairs.links.faded", "exact": "Exact()", **links.IMPAIRMENTS}
    texts |= {} if case["job"] in ("solve", "score") else {"own": links.faded}
    config |= {name: texts[case[name]] for name in ("csi", "digital_csi", "impairments") if case[name]}
    config |= {"estimates": {"variable": "E"}} if case["estimates"] else {}
    config |= {"tx_antennas": case["tx_antennas"]} if case["tx_antennas"] else {}
    for name, value in (("pilot_snr_db", links.PILOT_SNR_DB), ("coherence_symbols", links.COHERENCE)):
        config |= {name: value} if case["pilots"] == name else {}
    plan = {"slots": links.SLOTS, "users": links.SERVED, "weights": "expected-rate"}
    plans = {"random": plan, "greedy": plan | {"scheduler": "greedy", "weights": "proportional-fair"}}
    config |= {"scheduling": plans[case["scheduling"]]} if case["scheduling"] else {}
    return config | {"snr_db": links.SNR_DB, "seed": links.SEED}


def flags_of(options):
    def words(value):
        return [] if value is True else [",".join(map(str, value)) if isinstance(value, list) else value]

    given = {name: value for name, value in options.items() if value is not None}
    return [word for name, value in given.items() for word in (f"--{name.replace('_', '-')}", *words(value))]


def compare(case):
    config = config_of(case) | {"qam_order": 4, "objective": case["objective"] and links.objective}
    method = {"model": links.beamformer_of(case), "tx_antennas": config.pop("tx_antennas", None)}
    if case["paths"] and not (case["taps"] or case["estimates"]):
        result = torchbf.compare({"it": method}, links.as_paths(case), **config)
    else:
        result = torchbf.compare({"it": method}, "h.npz", **config, **links.write_file(case))
    if case["metric"] != "time":
        return result.samples("it")
    assert (result.samples("it") > 0).all()
    return result.outcomes[0].arrays["rates"][:, 0]  # timing it again must not change what is reported


def solve(case):
    options = config_of(case) | links.write_file(case) | {"power_constraint": case["power_constraint"]}
    drawn = ("pilots", "csi_error_db", "csi", "digital_csi", "impairments")
    if case["weights"] != "random" and not any(case[name] for name in drawn):
        del options["seed"]
    tx, rx = FRONTENDS[case["frontend"]], links.receiver_of(case)
    options |= {"solver": "fully-digital" if tx is None else "rate-ascent"}
    options |= {} if case["kind"] == "multi-user" else {"streams": 1}
    options |= {"pilot_frames": links.FRAMES} if case["pilots"] else {}
    if tx is not None:
        options |= {name.removeprefix("rf_"): value for name, value in dataclasses.asdict(tx).items()}
        selection = {"solver": "codebook", "codebook_oversampling": links.OVERSAMPLING}
        options |= selection if case["frontend"] == "codebook" else {"effort": links.EFFORT}
        if case["kind"] != "multi-user":
            options |= {"digital_receiver": True} if rx is None else {"rx_chains": 1, "rx_delays": rx.delays}
    options |= {"objective": case["objective"] and OBJECTIVE, "measure_only": case["objective"] == "measured" or None}
    options |= {"objective_effort": links.SEARCH_EFFORT} if case["objective"] or links.is_searched(case) else {}
    commands.torchbf("solve", "h.npz", *flags_of(options), "-o", "solved.npz")
    return torchbf.load_results("solved.npz").arrays[reported(case)].numpy()


def score(case):
    solve(case)
    commands.torchbf(
        "score", "h.npz", "solved.npz", *flags_of({"objective": case["objective"] and OBJECTIVE}), "-o", "scored.npz"
    )
    return torchbf.load_results("scored.npz").arrays[reported(case)].numpy()


def validate(beamformer, data, objective=None):
    """The mean rate or objective that training logs, and the module."""
    beamformer.unused = torch.nn.Parameter(torch.zeros(1))
    module = training.BeamformingModule(beamformer, objective=objective)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    (logged,) = lightning.Trainer(**quiet).validate(module, data, verbose=False)
    return logged["val/objective" if objective else "val/rate"], module


def train(case):
    data = training.ChannelData(file={"path": "h.npz", **links.write_file(case)}, **config_of(case))
    logged, module = validate(links.beamformer_of(case), data, case["objective"] and links.objective)
    batch = data.examples(links.SAMPLES)
    if case["objective"]:
        values = run_trial(module.network, batch.samples).value(links.objective).detach()
    else:
        values = module.rates(module.network, batch).detach()
    assert abs(logged - values.mean()) < 1e-5 * values.abs().mean()
    return values.numpy()


def run(case):
    return {"compare": compare, "solve": solve, "score": score, "training": train}[case["job"]](case)
