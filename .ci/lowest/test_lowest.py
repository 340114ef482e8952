"""What a new user does first, run by ``.ci/check-lowest`` on the lowest version of each dependency."""

import csv
import importlib.metadata
import json
import re
import shlex
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from packaging.version import Version
from pins import CHECKOUT, lowest_versions

import torchbf
from torchbf.cli import main
from torchbf_training.cli import main as train

README = (CHECKOUT / "README.md").read_text("utf-8")
H = torchbf.ClusteredChannel(16, 4, 3).sample(5, torch.Generator().manual_seed(0)).numpy()
IN_MATLAB = H.transpose(2, 3, 1, 0)
SHORT = "--trainer.max_epochs 1 --data.epoch_samples 8 --data.batch_size 4 --data.held_out_samples 2"
SMALL = "--data.model.num_tx 8 --data.model.num_rx 4 --data.model.num_subcarriers 2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def readme_command(start: str) -> list[str]:
    """The arguments of the README's first shell line that starts so."""
    lines = "".join(re.findall(r"```sh\n(.*?)```", README, re.DOTALL)).splitlines()
    return shlex.split(next(line for line in lines if line.startswith(start)), comments=True)[1:]


def rate_of(design: torchbf.Design) -> np.ndarray:
    combiner = design.combiner.numpy()
    heard = combiner @ np.linalg.pinv(combiner, 1e-5) @ H @ design.precoder.numpy()
    return np.log2(1 + np.linalg.svd(heard, compute_uv=False) ** 2).sum(-1).mean(-1)


def test_the_lowest_versions_and_the_installed_package_are_in_use():
    wanted = {name: Version(version) for name, version in lowest_versions().items()}
    assert {name: Version(importlib.metadata.version(name)) for name in wanted} == wanted
    assert all(Path(module.__file__).is_relative_to(sys.prefix) for module in (torchbf, np, scipy, h5py))


def test_the_python_of_the_readme():
    blocks, namespace = re.findall(r"```python\n(.*?)```", README, re.DOTALL), {}
    assert blocks
    for block in blocks:
        exec(block, namespace)


@pytest.mark.parametrize("version", ["5", "7", "7.3"])
def test_the_readme_solves_a_mat_file(version):
    if version == "7.3":
        with h5py.File("channels.mat", "w", userblock_size=512) as file:
            file["H"] = np.ascontiguousarray(IN_MATLAB.T).view([("real", "f4"), ("imag", "f4")])
            file["H"].attrs["MATLAB_class"] = np.bytes_("single")
        with open("channels.mat", "rb+") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    else:
        scipy.io.savemat("channels.mat", {"H": IN_MATLAB}, do_compression=version == "7")
    main(readme_command("torchbf solve channels.mat"))
    results = torchbf.load_results("design.mat")
    np.testing.assert_allclose(scipy.io.loadmat("design.mat")["rate"][0], rate_of(results.design), rtol=1e-4)


@pytest.mark.parametrize("output", ["d.npz", "d.h5", "d.mat --memory 0.03"])
def test_each_other_output_is_read_back(output):
    np.save("h.npy", H)
    main(["solve", "h.npy", "--layout", "torchbf", "--save-channels", "-o", *output.split()])
    results = torchbf.load_results(path := output.split()[0])
    assert h5py.is_hdf5(path) == (path != "d.npz")
    np.testing.assert_array_equal(results.arrays["channel"], H)
    np.testing.assert_allclose(results.arrays["rate"], rate_of(results.design), rtol=1e-4)


def test_the_compiled_kernels_give_the_rate_of_plain_torch():
    link = (2, torchbf.Frontend(4), torchbf.Frontend(2))
    compiled, plain = (rate_of(torchbf.CoordinateDescent(*link, backend=name)(H)) for name in ("numba", "torch"))
    np.testing.assert_allclose(compiled, plain, rtol=1e-3)


def test_the_comparison_of_the_readme():
    main(readme_command("torchbf reproduce"))
    (directory,) = Path("results").iterdir()
    rows = [*csv.DictReader((directory / "results.csv").read_text("utf-8").splitlines())]
    assert rows and all(float(row["rate"]) > 0 for row in rows)
    assert (directory / "plot.png").read_bytes()[:4] == b"\x89PNG"
    assert (directory / "plot.pdf").read_bytes()[:4] == b"%PDF"


def test_tensorboard_shows_the_hyperparameters_of_the_readmes_training():
    train([*readme_command("torchbf-train fit"), *SHORT.split(), *SMALL.split()])
    (path,) = Path("runs").glob("*/model.pt")
    assert rate_of(torchbf.load_model(path)(H).detach()).min() > 0

    log, local = Path("tensorboard.log"), ["--host", "127.0.0.1", "--port", "0", "--load_fast", "false"]
    command = [Path(sys.executable).with_name("tensorboard"), *readme_command("tensorboard"), *local]
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as server:
        try:
            (group,) = hyperparameter_groups(server, log)
        finally:
            server.kill()
            print(log.read_text())
    assert group["hparams"]["data.batch_size"] == 4
    assert [metric["name"]["tag"] for metric in group["metricValues"] if metric["value"] > 0] == ["val/rate"]


def hyperparameter_groups(server: subprocess.Popen, log: Path) -> list[dict]:
    """The rows of the HParams page, once the server has started and read the logs."""
    query = {"allowedStatuses": ["STATUS_UNKNOWN", "STATUS_SUCCESS"], "sliceSize": 10}
    route = f"data/plugin/hparams/session_groups?request={urllib.parse.quote(json.dumps(query))}"
    without_proxy, deadline = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.monotonic() + 120
    while server.poll() is None and time.monotonic() < deadline:
        if address := re.search(r"http://127\.0\.0\.1:\d+/", log.read_text()):
            with without_proxy.open(address[0] + route, timeout=30) as answer:
                groups = json.load(answer)["sessionGroups"]
            if groups and groups[0]["metricValues"]:
                return groups
        time.sleep(0.2)
    pytest.fail("TensorBoard did not start, or never showed the run")
