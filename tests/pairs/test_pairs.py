"""Every pair of settings either gives what plain NumPy gives, or is refused by name."""

import dataclasses
import inspect
import itertools
import math
import random

import numpy as np
import pytest

import torchbf_training as training
from tests.pairs import jobs, literal
from tests.pairs.settings import APART, FRONTENDS, PLAIN, SETTINGS, SPELLINGS, accepted_cases, label, refused_cases
from tests.release import surface
from torchbf import Frontend
from torchbf.experiments.schema import KEYS, MethodOptions, Scheduling
from torchbf.frontend import WIRINGS
from torchbf.jobs.sources import ChannelFile

ACCEPTED, REFUSED = accepted_cases(), refused_cases()

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def on_each_path():
    """Every case on the kernels, and a seeded share of each job's on plain torch, which a first call takes.

    The quick tests have a seeded part of both, without the kind of link whose solvers take longest.
    """
    for job in SETTINGS["job"]:
        cases = [case for case in ACCEPTED if case["job"] == job]
        for backend, share, quick in (("numba", 1, 1 / 10), ("torch", 1 / 4, 1 / 40)):
            drawn = random.Random(backend).sample(cases, math.ceil(share * len(cases)))
            for place, case in enumerate(drawn):
                is_quick = place < quick * len(cases) and case["kind"] != "multi-user-mimo"
                marks = () if is_quick else pytest.mark.slow
                yield pytest.param(case, backend, id=f"{backend}-{label(case)}", marks=marks)


@pytest.mark.parametrize(("case", "backend"), [*on_each_path()])
def test_a_case_is_what_numpy_computes(case, backend, monkeypatch):
    monkeypatch.setenv("TORCHBF_BACKEND", backend)
    expected = literal.expected(case)
    np.testing.assert_allclose(jobs.run(case), expected, rtol=2e-4, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize(("case", "words"), REFUSED, ids=[label(case) for case, _ in REFUSED])
def test_a_refusal_names_both_settings(case, words, capsys):
    with pytest.raises((ValueError, TypeError, SystemExit)) as caught:
        jobs.run(case)
    message = f"{caught.value} {capsys.readouterr().err}"
    assert all(word in message for word in words), message


def test_every_pair_is_in_a_case():
    def pairs(cases):
        return {pair for case in cases for pair in itertools.combinations(case.items(), 2)}

    values = [[(name, value) for value in values] for name, values in SETTINGS.items()]
    every = {pair for two in itertools.combinations(values, 2) for pair in itertools.product(*two)}
    assert every - pairs(ACCEPTED) - pairs(case for case, _ in REFUSED) == set(), "run python -m tests.pairs.settings"


def test_every_setting_is_listed():
    records = (MethodOptions, Scheduling, ChannelFile, Frontend)
    offered = {*KEYS, *inspect.signature(training.ChannelData).parameters}
    offered |= {field.name for record in records for field in dataclasses.fields(record)}
    offered |= {flag[2:].replace("-", "_") for flag in surface.flags()["solve"] if flag.startswith("--")}
    listed = {*SETTINGS, *" ".join([*SPELLINGS.values(), *APART.values()]).split()}
    assert offered - listed == set()
    assert {frontend.connection for frontend in FRONTENDS.values() if frontend} == {*WIRINGS}


# Keeping the paths and reading taps are other forms of the same channels, and jobs must agree.
MATTERS = [(name, value) for name, values in SETTINGS.items() for value in values[1:]]
MATTERS = [
    (n, v) for n, v in MATTERS if n not in ("job", "paths", "taps") and v not in ("outage", "time", "stream_rate")
]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("name", "value"), MATTERS)
def test_a_setting_changes_the_result(name, value):
    before = PLAIN | ({"pilots": "frames"} if name == "pilots" and value != "frames" else {})
    before |= {"pilots": "frames"} if value == "nmse" else {}
    before |= {"csi": "own"} if name == "digital_csi" else {}
    assert not np.allclose(jobs.run(before | {name: value}), jobs.run(before), rtol=1e-4)
