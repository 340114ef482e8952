"""What ``torchbf bench`` measures. Each section yields its rows as it gets them."""

from collections.abc import Callable, Iterator

from torchbf.benchmarks import (
    architectures,
    baseline,
    compiling,
    first_call,
    maximize,
    memory,
    memory_limit,
    mimo,
    operations,
    pilots,
    speed,
    teaching,
    throughput,
)
from torchbf.benchmarks.bench import Bench, Row
from torchbf.jobs.timing import describe_machine

SECTIONS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    "throughput": throughput.throughput,
    "baseline": baseline.against_baseline,
    "first-call": first_call.first_call,
    "solver": speed.solver,
    "memory": memory.solver_memory,
    "budget": memory_limit.within_limit,
    "multi-user": speed.multi_user,
    "multi-user-mimo": mimo.multi_user_mimo,
    "multipath": speed.multipath,
    "ascent": speed.ascent,
    "architectures": architectures.architectures,
    "objectives": maximize.objectives,
    "pilots": pilots.pilot_networks,
    "teaching": teaching.teaching,
    "operations": operations.operations,
    "registers": compiling.registers,
    "streaming": memory.streaming,
    "scaling": speed.scaling,
}

__all__ = ["SECTIONS", "Bench", "Row", "describe_machine"]
