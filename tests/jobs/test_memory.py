"""Jobs keep to their memory limit, whatever the beamformer needs."""

import contextlib
import sys
import types

import numpy as np
import pytest
import torch

import torchbf
from torchbf.cli import main
from torchbf.jobs import footprint, transfer
from torchbf.jobs.allowance import DEFAULT_MIB, Allowance, limit_bytes
from torchbf.jobs.chunks import Task, finished_tasks
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.footprint import Footprint, Meter
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.sizing import Sizer
from torchbf.jobs.solve import SolveJob
from torchbf.jobs.sources import ModelSource
from torchbf.memory import Spare, allocate

MIB = 2**20
CPU, GPU = torch.device("cpu"), torch.device("cuda")
MODEL = torchbf.ClusteredChannel(4, 2, 2)

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="other allocators keep what earlier tests have freed")


class Hungry(torch.nn.Module):
    """A user's module that takes memory for each sample, and fails above so many samples."""

    link_kind = "single-user"

    def __init__(self, each=0, ones=np.ones, most=None):
        super().__init__()
        self.each, self.ones, self.most, self.batches = each, ones, most, []
        self.solver = torchbf.FullyDigital(1, backend="torch")

    def forward(self, channel, power=1.0, noise=1.0):
        if self.most is not None and len(channel) > self.most:
            raise torch.OutOfMemoryError("no room")
        self.batches.append(len(channel))
        held = self.ones(len(channel) * self.each // self.ones(1).nbytes)
        design = self.solver(channel, power, noise)
        del held
        return design


def solve(module, samples, mebibytes):
    job = SolveJob(
        source=ModelSource(MODEL, samples),
        beamformer=module,
        conditions=Conditions(),
        output=None,
        memory=mebibytes * MIB,
        device=CPU,
    )
    return job.run(ProcessGroup())


def compare(module, samples, mebibytes, **settings):
    return torchbf.compare({"own": module}, MODEL, samples=samples, memory=mebibytes, **settings)


@on_linux
@pytest.mark.parametrize(("job", "ones"), [(solve, np.ones), (solve, torch.ones), (compare, np.ones)])
def test_the_chunks_follow_what_a_users_module_takes(job, ones):
    module = Hungry(4 * MIB, ones)
    job(module, 24, 32)
    assert 16 <= 4 * max(module.batches) <= 48


@on_linux
def test_a_sample_above_the_budget_is_announced_once():
    module = Hungry(40 * MIB)
    with pytest.warns(UserWarning, match=r"one sample alone needs about \d\d MiB.* limit of 8 MiB") as caught:
        solve(module, 3, 8)
    assert len(caught) == 1 and module.batches == [1, 1, 1]


def test_measuring_calls_a_users_module_no_more_than_before():
    solved, compared = Hungry(), Hungry()
    solve(solved, 20, 4096)
    compare(compared, 20, 4096)
    assert sum(solved.batches) == 20
    assert compared.batches == [1, 1, 20]  # one call shows its hardware, and one warms up


def test_timed_chunks_are_not_watched(monkeypatch):
    module, watched, sampling = Hungry(), [], footprint._sampling

    @contextlib.contextmanager
    def noting():
        with sampling() as seen:
            yield seen
        watched.append(len(module.batches))

    monkeypatch.setattr(footprint, "_sampling", noting)
    compare(module, 3, 1e-3, metric="time")
    assert len(module.batches) - watched[-1] == 3 * 6


@pytest.mark.mostly_slow
@pytest.mark.parametrize("job", [solve, compare])
def test_a_chunk_that_runs_out_of_memory_is_halved(job):
    def rates(module):
        result = job(module, 20, 4096)
        return result["rate"] if job is solve else result.outcomes[0].arrays["rates"]

    module = Hungry(most=5)
    np.testing.assert_allclose(rates(module), rates(Hungry()), rtol=1e-5)
    assert 3 <= max(module.batches) <= 5
    with pytest.raises(MemoryError, match=r"one sample does not fit.*no room"):
        job(Hungry(most=0), 20, 4096)


def test_other_errors_are_not_tried_again():
    calls = []

    def fail(start, stop):
        calls.append(stop - start)
        if start:
            raise RuntimeError("shape mismatch")
        return {}

    with pytest.raises(RuntimeError, match="shape mismatch"):
        [*Task(50, fail).chunks([(0, 50)], Sizer(2**32, CPU))]
    assert len(calls) == 2


def chunks_for(monkeypatch, need, samples=2000):
    """The chunks of a task under a budget of 100 MiB, if ``need(samples, call)`` is what is measured."""
    sizes = []

    @contextlib.contextmanager
    def watching(self):
        found = Footprint()
        yield found
        vars(found).update({name: int(value * MIB) for name, value in need(sizes[-1], len(sizes)).items()})

    monkeypatch.setattr(Meter, "watching", watching)
    task = Task(samples, lambda start, stop: sizes.append(stop - start) or {})
    [*task.chunks([(0, samples)], Sizer(100 * MIB, CPU))]
    return sizes


@pytest.mark.parametrize(("fixed", "each"), [(0, 0.2), (0, 7), (0, 45), (30, 1), (65, 0.1)])
def test_chunks_soon_fill_the_budget_beside_a_fixed_working_set(monkeypatch, fixed, each):
    sizes = chunks_for(monkeypatch, lambda n, _: {"host": fixed + each * n})
    assert fixed + each * max(sizes) <= 140
    assert max(sizes[:10]) >= (100 - fixed) / each / 2


def test_compiling_is_not_taken_for_the_samples_need(monkeypatch, recwarn):
    sizes = chunks_for(monkeypatch, lambda n, call: {"host": n + 300 * (call < 3), "kept": 300 * (call < 3)})
    assert 64 <= max(sizes) <= 100 and not recwarn


def test_one_high_reading_does_not_hold_a_job_to_single_samples(monkeypatch):
    with pytest.warns(UserWarning, match="one sample alone"):
        assert max(chunks_for(monkeypatch, lambda n, call: {"host": n + 300 * (call == 1)})) >= 64


def test_a_peak_that_was_not_seen_does_not_make_the_next_chunk_too_large(monkeypatch):
    assert max(chunks_for(monkeypatch, lambda n, _: {"host": 8 * n * (n > 1), "touched": 8 * n})) == 12


def test_processes_with_different_chunks_cover_each_sample_once(tmp_path, monkeypatch):
    done, found = [], []
    task = Task(41, lambda start, stop: done.extend(range(start, stop)) or {"x": torch.arange(start, stop)})
    monkeypatch.setattr(ProcessGroup, "wait", lambda self: None)
    monkeypatch.setattr(ProcessGroup, "agree", lambda self, look: (found or found.append(look()) or found)[0])
    with finished_tasks([task], Sizer(1, CPU), tmp_path / "parts", dict, ProcessGroup(0, 2)) as stores:
        with finished_tasks([task], Sizer(2**32, CPU), tmp_path / "parts", dict, ProcessGroup(1, 2)):
            pass
        assert done == stores[0].gather()["x"].tolist() == [*range(41)]


@pytest.fixture
def gpu(monkeypatch):
    """A device with 10 GiB free, of which a test takes some by raising ``peak``."""
    state = types.SimpleNamespace(peak=0, emptied=0)
    stubs = {
        "mem_get_info": lambda _: (10 * 2**30, 16 * 2**30),
        "device_count": lambda: 1,
        "memory_reserved": lambda _: 0,
        "memory_allocated": lambda _: 0,
        "max_memory_allocated": lambda _: state.peak,
        "reset_peak_memory_stats": lambda _: setattr(state, "peak", 0),
        "empty_cache": lambda: setattr(state, "emptied", state.emptied + 1),
    }
    for name, stub in stubs.items():
        monkeypatch.setattr(torch.cuda, name, stub)
    return state


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("memory", "really_free", "largest"), [(None, 10240, 512), (2**29, 10240, 32), (None, 900, 0)])
def test_a_gpu_is_filled_unless_a_budget_is_given(gpu, memory, really_free, largest):
    sizes = []

    def evaluate(start, stop):
        gpu.peak = 16 * MIB * (stop - start)
        if gpu.peak > really_free * MIB:
            raise RuntimeError("CUDA error: out of memory")
        sizes.append(stop - start)
        return {}

    [*Task(3000, evaluate).chunks([(0, 3000)], Sizer(memory, GPU))]
    assert sum(sizes) == 3000
    assert (max(sizes) == largest and not gpu.emptied) if largest else (28 <= max(sizes) <= 56 and gpu.emptied)


def test_processes_share_a_gpu_and_the_host(gpu, monkeypatch):
    monkeypatch.setattr("torchbf.jobs.allowance.memory_limit", lambda: 2**33)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert Allowance.of(None, GPU) == Allowance(2**30, 2**32)
    assert Allowance.of(None, CPU).host == 512 * MIB


def test_the_default_is_told_from_the_same_number_given(monkeypatch):
    assert limit_bytes("memory", DEFAULT_MIB) is None
    given = []
    for module in ("torchbf.jobs.solve", "torchbf.experiments.compare"):
        monkeypatch.setattr(f"{module}.Sizer", lambda memory, device: given.append(memory) or Sizer(memory, device))
    for flags, settings in (([], {}), (["--memory=512"], {"memory": 512})):
        main(["solve", "--samples=1", "--num-tx=4", "--num-rx=2", "--solver=fully-digital", *flags])
        torchbf.compare({"own": Hungry()}, MODEL, samples=2, **settings)
    assert given == [None, None, 512 * MIB, 512 * MIB]


def test_a_chunk_for_a_device_passes_through_the_host_in_pieces(monkeypatch):
    source, spans = ModelSource(MODEL, 20), []
    whole, read, empty = source.read(3, 20), source.read, torch.empty
    monkeypatch.setattr(transfer, "_PIECE_BYTES", whole[:5].nbytes)
    monkeypatch.setattr(source, "read", lambda start, stop: spans.append(stop - start) or read(start, stop))
    monkeypatch.setattr(torch, "empty", lambda *shape, device=None, **options: empty(*shape, **options))
    torch.testing.assert_close(transfer.read_onto(source, 3, 20, GPU), whole)
    assert max(spans) == 5


def test_a_spare_block_is_lent_again_only_once_it_is_free():
    spare, shape = Spare(), (2**20,)

    def borrow():
        with spare.offered():
            return allocate(shape, torch.float32), allocate(shape, torch.float32)

    first, other = borrow()
    address, kept = first.data_ptr(), first[5:].numpy()
    del first
    assert other.data_ptr() != address and spare.idle_bytes == 0
    del kept
    assert spare.idle_bytes >= 2**22
    again = borrow()[0]
    assert again.data_ptr() == address != borrow()[0].data_ptr()
