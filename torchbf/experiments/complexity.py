"""Measuring what each method of a comparison costs: its parameters, its FLOPs and its time."""

from __future__ import annotations

import contextlib
import functools
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.experiments.flops import count_flops, real_numbers
from torchbf.experiments.schema import Method, Point
from torchbf.experiments.statistics import Estimate, of_level
from torchbf.experiments.timing import Stopwatch, repeatedly, timed_trial
from torchbf.jobs.running import device_of, evaluating
from torchbf.jobs.samples import Samples
from torchbf.jobs.timing import describe_machine
from torchbf.pilots import Sounding

_BATCH_SIZE = 64
_SINGLES = 4  # channels that are taken one at a time, since an iterative method's cost depends on the channel


@dataclass(frozen=True)
class Cost:
    """One method's cost. FLOPs and times are for each channel.

    Attributes:
        method: Whose it is.
        parameters: Its real learned numbers, trainable or frozen.
        buffers: The real numbers that it stores beside those.
        flops: Of a whole design; None if some of the work was ``missed``.
        layer_flops: Of the products with learned weights; None if there are none, or not all could be counted.
        missed: The kinds of work that could not be counted.
        alone: Milliseconds, when it is called on one channel.
        batched: Milliseconds, when it is called on the batch.
    """

    method: Method
    parameters: int
    buffers: int
    flops: int | None
    layer_flops: int | None
    missed: Sequence[str]
    alone: Estimate
    batched: Estimate


@dataclass(frozen=True)
class Costs:
    """The costs of a point's methods, with the batch size, the machine and the backend of their times."""

    point: Point
    methods: Sequence[Cost]
    batch_size: int
    singles: int
    machine: str


def measure_costs(point: Point, batch_size: int | None, device: torch.device) -> Costs:
    """Time and count every method on the point's first channels. The methods are left as they were."""
    size = batch_size or min(_BATCH_SIZE, point.samples)
    with torch.no_grad(), _borrowed(point.methods, device), kernels.preferring_kernels():
        singles = [point.read(number, number + 1, device) for number in range(min(_SINGLES, size))]
        alone, batched = (_times(point, calls, device) for calls in (singles, [point.read(0, size, device)]))
        costs = [_cost(method, singles, *times) for method, *times in zip(point.methods, alone, batched, strict=True)]
        return Costs(point, costs, size, len(singles), describe_machine(device))


@contextlib.contextmanager
def _borrowed(methods: Sequence[Method], device: torch.device) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for method in methods:
            stack.enter_context(evaluating(method.beamformer))
            if (place := device_of(method.beamformer)) is not None:
                stack.callback(method.beamformer.to, place)
            method.beamformer.to(device)
        yield


def _times(point: Point, calls: Sequence[Samples], device: torch.device) -> list[Estimate]:
    """Each method's milliseconds for a channel, when it is called on each of these batches."""
    stopwatch, channels = Stopwatch(device), sum(samples.channel.shape[0] for samples in calls)

    def seconds(method: Method) -> Tensor:
        for samples in calls:
            timed_trial(stopwatch, point, method, samples)
        return stopwatch.lap(channels)

    rounds = repeatedly(lambda: {"seconds": torch.stack([*map(seconds, point.methods)], 1)})["repeated_seconds"]
    return [of_level(1e3 * each.numpy(), log=True) for each in rounds[0]]


def _cost(method: Method, singles: Sequence[Samples], alone: Estimate, batched: Estimate) -> Cost:
    """The count takes plain torch operations, of which it sees more than of the kernels."""
    beamformer = method.beamformer
    shown = [
        replace(one, kind=method.kind).first_antennas(method.tx_antennas).arranged_for(beamformer) for one in singles
    ]
    # Learned pilots multiply the channel in the air, which only the simulation computes.
    pilots = {phases for part in beamformer.modules() if isinstance(part, Sounding) for phases in part.parameters()}
    weights = [weight for weight in beamformer.parameters() if weight not in pilots]
    with kernels.default_backend("torch"):
        counts = [count_flops(functools.partial(one.design, beamformer), weights) for one in shown]
    missed = sorted({what for count in counts for what in count.missed}, key=str.lower)
    flops = None if missed else round(statistics.mean(count.products for count in counts))
    seen = [count.layers for count in counts if count.layers is not None]
    layers = round(statistics.mean(seen)) if len(seen) == len(counts) and any(seen) else None
    parameters, buffers = (sum(map(real_numbers, held)) for held in (beamformer.parameters(), beamformer.buffers()))
    return Cost(method, parameters, buffers, flops, layers, missed, alone, batched)
