"""When work on a CPU takes the kernels. Stand-ins take their place, and the ledger is in an empty directory."""

import itertools
import json
import logging
import types

import pytest
import torch

import torchbf
from tests.commands import refusal
from tests.commands import torchbf as command
from tests.helpers import gaussian
from torchbf import kernels
from torchbf.jobs.chunks import Task, finished_tasks
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.sizing import Sizer
from torchbf.kernels import hint, ledger, policy
from torchbf.kernels.work import Work, Workload

SMALL = gaussian(1, 2, 2, 2)
LARGE = SMALL.expand(100_000, 2, 2, 2)


class Probe(torchbf.Beamformer):
    """Asks twice for a twin, and takes some seconds of the ledger's clock in between."""

    workload = Workload(price=10.0)

    def __init__(self, clock, seconds=0.0, backend="auto", twin="covariance"):
        super().__init__()
        self.clock, self.seconds, self.backend, self.twin = clock, seconds, backend, twin

    def solve(self, channel, power, noise):
        first = path(self.twin, channel)
        self.clock.now += self.seconds
        ledger.shared_ledger().add_time("Probe-complex128", self.seconds * self.clock.meddles)
        self.paths = {first, path(self.twin, channel)}
        return torchbf.Design(None, channel.mH)

    def takes(self, channel):
        self(channel)
        (taken,) = self.paths
        return taken


def path(twin="covariance", tensor=SMALL):
    return "numba" if kernels.find(twin, "auto", tensor) else "torch"


@pytest.fixture
def clock(monkeypatch, tmp_path):
    """A fresh install. ``new_process`` forgets all that is not on the disk."""
    monkeypatch.delenv(kernels.VARIABLE)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(kernels, "_cpu_kernels", lambda: types.SimpleNamespace(covariance=print, wmmse=print))
    clock = types.SimpleNamespace(now=0.0, meddles=False, perf_counter=lambda: clock.now)
    monkeypatch.setattr(policy, "time", clock)
    monkeypatch.setattr(hint, "_said", False)

    def new_process():
        book = ledger.Ledger()
        monkeypatch.setattr(ledger, "shared_ledger", lambda: book)

    clock.new_process = new_process
    new_process()
    return clock


def test_small_work_does_not_wait_and_large_work_compiles_for_all_later_work(clock):
    assert Probe(clock).takes(SMALL) == "torch"
    assert Probe(clock).takes(LARGE) == "numba"
    clock.new_process()
    assert Probe(clock).takes(SMALL) == "numba"
    assert Probe(clock).takes(SMALL.to(torch.complex64)) == "torch"


@pytest.mark.parametrize("restarts", [False, True])
def test_repeated_small_work_ends_up_on_the_kernels(clock, restarts):
    taken = []
    for _ in range(5):
        taken.append(Probe(clock, 4.0).takes(SMALL))
        if restarts:
            clock.new_process()
    assert taken == ["torch"] * 3 + ["numba"] * 2


def test_a_call_keeps_its_path_although_the_ledger_changes(clock):
    clock.meddles = True
    assert [Probe(clock, 99.0).takes(SMALL) for _ in range(2)] == ["torch", "numba"]


def test_work_moves_to_kernels_that_other_work_has_compiled(clock):
    other, stranger = (type(name, (Probe,), {}) for name in ("Other", "Stranger"))
    Probe(clock).takes(LARGE)
    assert [other(clock).takes(SMALL) for _ in range(2)] == ["torch", "numba"]
    assert [stranger(clock, twin="wmmse").takes(SMALL) for _ in range(2)] == ["torch", "torch"]


def test_work_under_autograd_and_interrupted_work_mark_nothing_as_compiled(clock):
    Probe(clock, 99.0)(LARGE.clone().requires_grad_())
    with pytest.raises(TypeError):
        Probe(clock, None)(LARGE)
    assert Probe(clock).takes(SMALL) == "torch"


def test_a_twin_outside_any_call_is_counted_by_estimate(clock):
    medium = SMALL.expand(40_000, 2, 2, 2)
    assert [path(tensor=medium) for _ in range(4)] == ["torch", "torch", "numba", "numba"]


def test_the_path_can_be_fixed(clock, monkeypatch):
    assert Probe(clock, backend="torch").takes(LARGE) == "torch"
    monkeypatch.setenv(kernels.VARIABLE, "torch")
    assert Probe(clock).takes(LARGE) == "torch"
    assert Probe(clock, backend="numba").takes(SMALL) == "numba"
    with kernels.preferring_kernels():
        assert path() == "torch"
    monkeypatch.setenv(kernels.VARIABLE, "numba")
    assert path("wmmse") == "numba"
    monkeypatch.setenv(kernels.VARIABLE, "fast")
    with pytest.raises(ValueError, match=r"TORCHBF_BACKEND.*fast"):
        path()


def test_numba_leaves_a_gpu_its_checked_kernels(monkeypatch):
    monkeypatch.setattr(kernels, "_has_triton", lambda: True)
    assert kernels.gpu_backend("numba", SMALL.to("meta")) == "auto"


def test_a_warm_up_holds_for_all_work_and_a_damaged_ledger_for_none(clock, tmp_path):
    Probe(clock, 4.0).takes(SMALL)
    (file,) = tmp_path.rglob("*.seconds")
    file.write_bytes(b"\xff\x00")
    clock.new_process()
    assert Probe(clock).takes(SMALL) == "torch"
    ledger.Ledger().note_compiled(ledger.EVERYTHING)
    clock.new_process()
    assert Probe(clock).takes(SMALL) == path("wmmse") == "numba"


def job(clock, directory, size, fails_at=None, group=None, **options):
    """The paths of a job's four chunks, each of which takes longer than compiling would."""
    taken = []

    def evaluate(start, stop):
        if start == fails_at:
            raise KeyboardInterrupt
        taken.append(Probe(clock, 99.0).takes(SMALL))
        return {"rate": torch.ones(stop - start)}

    task = Task(4, evaluate, works=[Work("Probe", size.dtype, size.shape)])
    with finished_tasks([task], Sizer(1, torch.device("cpu")), directory, dict, group or ProcessGroup(), **options):
        return taken


def interrupted(clock, directory, size):
    with pytest.raises(KeyboardInterrupt):
        job(clock, directory, size, fails_at=2)
    clock.new_process()


def test_a_job_chooses_once_by_its_whole_size(clock, tmp_path):
    assert job(clock, tmp_path / "a", SMALL.to(torch.complex64)) == ["torch"] * 4
    assert job(clock, tmp_path / "b", LARGE) == ["numba"] * 4


def test_a_resumed_job_and_its_other_processes_take_the_path_that_it_began_with(clock, tmp_path):
    interrupted(clock, tmp_path / "job", SMALL)
    assert Probe(clock).takes(SMALL) == "numba"
    follower = types.SimpleNamespace(is_leader=False, size=2, agree=lambda look: look(), wait=list)
    follower.share = lambda chunks: chunks[1:]
    assert job(clock, tmp_path / "job", SMALL, group=follower) == ["torch"]
    with kernels.default_backend("numba"), pytest.warns(UserWarning, match="goes on with the backend 'torch'"):
        assert job(clock, tmp_path / "job", SMALL) == ["torch"]


def test_a_restarted_job_chooses_again(clock, tmp_path):
    interrupted(clock, tmp_path / "job", SMALL)
    assert job(clock, tmp_path / "job", SMALL, restart=True) == ["numba"] * 4


def test_a_released_manifest_stands_for_the_kernels(clock, tmp_path, monkeypatch):
    interrupted(clock, tmp_path / "job", SMALL)
    manifest = tmp_path / "job" / "job.json"
    record = json.loads(manifest.read_text())
    assert record.pop("backend") == "torch"
    manifest.write_text(json.dumps(record))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "another"))
    assert job(clock, tmp_path / "job", SMALL) == ["numba"] * 2


@pytest.fixture
def asked(clock, monkeypatch):
    """Whether the real solvers reach for the kernels, which they then do without."""
    reached = []
    monkeypatch.setattr(kernels, "_cpu_kernels", lambda: reached.append(True))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    return reached


def test_the_flag_fixes_a_commands_path(asked, capsys):
    small = ["solve", "--samples", 1, "--num-tx", 4, "--num-rx", 4, "--num-subcarriers", 1]
    command(*small)
    assert not asked
    command(*small, "--backend", "numba")
    assert asked and kernels.current_backend() == "auto"
    capsys.readouterr()
    assert "--processes" in refusal(capsys, "warmup", "--processes", 0)


@pytest.mark.parametrize("metric", ["rate", "time"])
def test_a_comparison_times_the_kernels_or_says_that_it_did_not(asked, caplog, metric):
    with caplog.at_level(logging.WARNING):
        torchbf.compare({"digital": torchbf.FullyDigital(1)}, gaussian(3, 2, 2, 2), metric=metric)
    assert bool(asked) == (metric == "time") == ("times are those of plain torch" not in caplog.text)


class Solver(Probe):
    """Like the library's solvers, it has kernels for most of its work."""

    workload = Workload(price=10.0, kernels=("covariance",))


class Network(Probe):
    """Takes its own seconds, and then calls a solver."""

    def __init__(self, clock, seconds, inner):
        super().__init__(clock, seconds)
        self.inner = inner

    def solve(self, channel, power, noise):
        super().solve(channel, power, noise)
        return self.inner(channel)


def hints(caplog):
    return sum("torchbf warmup" in record.getMessage() for record in caplog.records)


def test_a_slow_call_on_plain_torch_names_the_kernels_once_and_the_advice_brings_them(clock, caplog):
    for _ in range(2):
        Solver(clock, 0.9)(SMALL)
    assert hints(caplog) == 0
    assert [Solver(clock, 1.1).takes(SMALL) for _ in range(2)] == ["torch"] * 2 and hints(caplog) == 1
    ledger.Ledger().note_compiled(ledger.EVERYTHING)  # as the warm-up does
    clock.new_process()
    assert Solver(clock).takes(SMALL) == "numba"


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda clock: Network(clock, 0.5, Solver(clock, 2.0))(SMALL), 1),
        (lambda clock: Network(clock, 5.0, Solver(clock, 2.0))(SMALL), 0),
        (lambda clock: Network(clock, 0.0, Solver(clock, 2.0, "torch"))(SMALL), 0),
        (lambda clock: Probe(clock, 2.0)(SMALL), 0),
        (lambda clock: Solver(clock, 2.0)(LARGE), 0),
        (lambda clock: Solver(clock, 2.0, "torch")(SMALL), 0),
        (lambda clock: kernels.default_backend("torch")(Solver(clock, 2.0).forward)(SMALL), 0),
        (lambda clock: Solver(clock, 2.0)(SMALL.clone().requires_grad_()), 0),
        (lambda clock: Solver(clock, 2.0)(SMALL.to("meta")), 0),
    ],
)
def test_the_kernels_are_named_only_where_they_would_help_and_nobody_chose_otherwise(clock, caplog, call, said):
    call(clock)
    assert hints(caplog) == said


@pytest.fixture
def slow(asked, clock):
    """Whatever is timed has taken a long time."""
    clock.perf_counter = map(float, itertools.count(step=2)).__next__


def test_a_slow_function_names_the_kernels_unless_numba_is_switched_off(slow, caplog, monkeypatch):
    torchbf.functional.transmit_covariance(SMALL, backend="torch")
    assert hints(caplog) == 0
    with monkeypatch.context() as patch:
        patch.setattr(hint, "_said", False)
        patch.setattr(hint, "may_compile", lambda: False)
        hint.consider(2.0, 2.0)
    assert hints(caplog) == 0
    kernels.takes_backend(lambda channel: (policy.time.perf_counter(), path()))(SMALL)
    assert hints(caplog) == 1


def test_a_job_names_the_kernels_once(clock, caplog, capsys, monkeypatch):
    solve = torchbf.CoordinateDescent.solve

    def slowly(self, *arguments):
        clock.now += 2.0
        return solve(self, *arguments)

    monkeypatch.setattr(torchbf.CoordinateDescent, "solve", slowly)
    small = ["solve", "--samples", 2, "--num-tx", 4, "--num-rx", 4, "--num-subcarriers", 1]
    command(*small, "--backend", "torch")
    assert hints(caplog) == 0
    command(*small)
    assert capsys.readouterr().err.count("torchbf: this call has spent over a second") == hints(caplog) == 1
    caplog.clear()
    monkeypatch.setattr(hint, "_said", False)
    solver = torchbf.CoordinateDescent(1, torchbf.Frontend(1))
    torchbf.compare({"it": solver}, SMALL.to(torch.complex128))
    solver(SMALL)
    assert hints(caplog) == 1 and "times are those of plain torch" in caplog.text


@pytest.mark.slow
def test_a_compiled_network_names_the_kernels_too(slow, caplog):
    class Compiled(torchbf.HybridBeamformer):
        def solve(self, channel, power, noise):
            return self.solver(2 * channel, power, noise)

    network = Compiled(1, torchbf.Frontend(1))
    network.solver = torchbf.CoordinateDescent(1, network.tx)
    with torch.no_grad():
        design = torch.compile(network, backend="eager")(SMALL)
    torch.testing.assert_close(design.precoder, network.solver(2 * SMALL).precoder)
    assert "Traceback" not in caplog.text and hints(caplog) <= 1
