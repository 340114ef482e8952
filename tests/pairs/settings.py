"""Every setting that changes what a job reports, and the pairs of them that are refused. A new one joins here.

After a change, `python -m tests.pairs.settings` writes the covering array again, which takes seconds.
"""

import itertools
import json
from pathlib import Path

from torchbf import Frontend
from torchbf.budget import BUDGETS
from torchbf.experiments.metrics import METRICS
from torchbf.kinds import KINDS

CASES = Path(__file__).with_name("cases.jsonl")
FRONTENDS = {
    "full": Frontend(3),
    "digital": None,
    "coarse": Frontend(3, "partial", 2),
    "dynamic": Frontend(3, "dynamic"),
    "delays": Frontend(3, delays=2, max_delay=3.0),
    "codebook": Frontend(2),  # whose beams are those of an oversampled DFT
}

# The first value of each is the plain one. A scheduled comparison is the job "compare" with scheduling.
SETTINGS = {
    "job": ["compare", "solve", "score", "training"],
    "kind": sorted(KINDS),
    "frontend": [*FRONTENDS],
    "power_constraint": [*BUDGETS],
    "weights": [None, "fixed", "random"],
    "estimates": [False, True],
    "csi_error_db": [None, -8],
    "csi": [None, "own"],
    "digital_csi": [None, "exact", "own"],
    "impairments": [None, "shifters", "converters"],
    "pilots": [None, "frames", "pilot_snr_db", "coherence_symbols"],
    "scheduling": [None, "random", "greedy"],
    "tx_antennas": [None, 6],
    "paths": [False, True],
    "blocked": [False, True],
    "taps": [False, True],
    "metric": [name for name in METRICS if name != "objective"],
    "objective": [None, "measured", "maximized"],  # either is reported in the place of the metric "rate"
}
PLAIN = {name: values[0] for name, values in SETTINGS.items()}

# The config keys, arguments and flags behind each setting.
SPELLINGS = {
    "kind": "users multi_user",
    "frontend": "rf_chains chains connection phase_bits delays max_delay digital_receiver rx_chains rx_connection "
    "rx_phase_bits rx_delays rx_max_delay codebook rx_codebook codebook_oversampling codebook_rows rx_codebook_rows "
    "codebook_layout codebook_conjugate codebook_entries rx_codebook_layout rx_codebook_conjugate rx_codebook_entries",
    "pilots": "pilot_frames pilot_snr_db coherence_symbols",
    "scheduling": "scheduler slots reference_snr_db",
    "blocked": "drop_blocked",
    "taps": "subcarriers centered",
    "objective": "measure_only objective_effort",
    "metric": "x_axis qam_order outage_probability power_model",
}
# What is settled before any trial, or used only after all of them, and so meets no setting.
APART = {
    "which channels": "channel file model path layout variable uplink conjugate group_seed split samples seed "
    "precision num_tx num_rx num_subcarriers epoch_samples held_out_samples fresh training_seed",
    "what only a loss or a network of the user's reads": "labels extras extra",
    "the link budget": "snr_db power_dbm noise_dbm",
    "which beamformer": "methods solver streams effort digital estimator estimator_taps estimator_channels "
    "estimator_rows estimator_rx_rows",
    "repeating the trial": "sweep panels quick",
    "running": "help device memory restart backend batch_size num_workers",
    "presenting": "title versus plot_differences plot_beams name extra highlight style output save_channels "
    "cdf complexity",
}


def chosen(name):
    return {name: SETTINGS[name][1:]}


def job(*names):
    return {"job": [*names]}


# Two settings with the values that cannot hold together, and the words by which the refusal names each of them.
REFUSED = [
    *(
        (job(command) | chosen(name), ["torchbf solve", f"--{name.replace('_', '-')}"])
        for command in ("solve", "score")
        for name in ("estimates", "scheduling", "tx_antennas", "paths", "metric")
    ),
    *((job("training") | chosen(n), ["ChannelData", n]) for n in ("scheduling", "tx_antennas", "paths", "metric")),
    ({"kind": ["single-user"]} | chosen("weights"), ["one receiver", "weights"]),
    ({"kind": ["single-user"]} | chosen("scheduling"), ["single-user", "scheduling"]),
    ({"kind": ["multi-user-mimo"]} | chosen("pilots"), ["antenna", "sounding"]),
    ({"frontend": ["digital"]} | chosen("pilots"), ["hybrid", "pilots"]),
    ({"frontend": ["dynamic"]} | chosen("pilots"), ["dynamic", "pilot"]),
    ({"frontend": ["delays"]} | chosen("pilots"), ["delay lines", "pilot"]),
    (chosen("estimates") | chosen("csi_error_db"), ["estimates", "csi_error_db"]),
    (chosen("estimates") | chosen("pilots"), ["estimates", "pilots"]),
    (chosen("csi_error_db") | chosen("pilots"), ["csi_error_db", "pilots"]),
    *((chosen("csi") | chosen(name), ["csi", name]) for name in ("estimates", "csi_error_db", "pilots", "paths")),
    (chosen("digital_csi") | chosen("pilots"), ["digital_csi", "pilots"]),
    ({"scheduling": ["greedy"]} | chosen("pilots"), ["greedy", "pilots"]),
    ({"power_constraint": ["antenna"]} | chosen("pilots"), ["channel", "only from pilots"]),
    ({"objective": ["maximized"]} | chosen("pilots"), ["objective", "only from pilots"]),
    ({"objective": ["measured"], "pilots": ["coherence_symbols"]}, ["objective", "coherence_symbols"]),
    (chosen("scheduling") | chosen("weights"), ["scheduling", "weights"]),
    (chosen("scheduling") | {"metric": ["outage"]}, ["scheduling", "outage"]),
    (chosen("paths") | chosen("scheduling"), ["paths", "scheduling"]),
    (chosen("paths") | chosen("csi_error_db"), ["paths", "csi_error_db"]),
    (chosen("paths") | chosen("estimates"), ["paths", "file"]),
    (chosen("paths") | chosen("taps"), ["paths", "file"]),
]
# The NMSE needs an estimate from one of four settings, and a user who is not blocked. No pair can say that.
NMSE = {"metric": ["nmse"]}
REFUSED_TOGETHER = [
    (NMSE | {name: [PLAIN[name]] for name in ("estimates", "csi_error_db", "csi", "pilots")}, ["nmse", "true channel"]),
    (NMSE | {"kind": ["single-user"], "blocked": [True]}, ["nmse"]),
]


def refused_cases():
    """Each refused pair of values among otherwise plain settings, with the words of its refusal."""
    return [
        (PLAIN | dict(zip(pair, values, strict=True)), words)
        for pair, words in REFUSED + REFUSED_TOGETHER
        for values in itertools.product(*pair.values())
    ]


def accepted_cases():
    """The stored :func:`covering_array`, whose lines hold what is not plain."""
    return [PLAIN | json.loads(line) for line in CASES.read_text().splitlines()]


def covering_array():
    """Every other pair of values is in a case that has no refused pair."""
    import covertable

    def both(pair):
        return [{"operator": "in", "left": name, "values": values} for name, values in pair.items()]

    refused = [pair for pair, _ in REFUSED + REFUSED_TOGETHER]
    rules = [{"operator": "not", "condition": {"operator": "and", "conditions": both(pair)}} for pair in refused]
    return [{name: row[name] for name in SETTINGS} for row in covertable.make(SETTINGS, constraints=rules, salt=1)]


def label(case):
    return ",".join(f"{name}={value}" for name, value in case.items() if value != PLAIN[name]) or "plain"


if __name__ == "__main__":
    changes = ({name: value for name, value in case.items() if value != PLAIN[name]} for case in covering_array())
    CASES.write_text("".join(f"{json.dumps(own)}\n" for own in changes))
