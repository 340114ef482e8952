"""Channel estimates that are stored beside the true channels."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torchbf.channels.multipath import Channel
from torchbf.conversion import as_tensor
from torchbf.io.variables import Array
from torchbf.jobs.sources import FileSource, ModelSource, Source
from torchbf.jobs.tensor_source import TensorSource


@dataclass(frozen=True)
class EstimateFile:
    """Where the estimates of a channel file are. They are read with that file's other options.

    Args:
        path: A second file; None is the channels' own.
        variable: The array that holds the estimates.
        layout: The names of its axes; None is the channels' layout.
    """

    path: str | None = None
    variable: str | None = None
    layout: str | None = None


def open_estimates(estimates: EstimateFile | Channel | Array, truth: Source | None) -> Source:
    """The estimates of the source ``truth``, once they are known to pair with it sample by sample."""
    if truth is None or isinstance(truth, ModelSource):
        raise ValueError(
            "estimates need a file or a tensor of true channels to pair with; for a model's draws, give csi"
        )
    source = _open_file(estimates, truth) if isinstance(estimates, EstimateFile) else TensorSource(as_tensor(estimates))
    if source.shape != truth.shape:
        raise ValueError(f"the estimates have shape {source.shape} and the channels {truth.shape}; they must be equal")
    return source


def _open_file(estimates: EstimateFile, truth: Source) -> FileSource:
    if not isinstance(truth, FileSource):
        raise ValueError(
            "estimates in a file are read like a file of true channels; beside a tensor, give them as a tensor too"
        )
    if estimates.path is None and estimates.variable is None:
        raise ValueError("estimates need a path, or a variable of the channels' own file")
    file = truth.file
    file = replace(file, path=estimates.path or file.path, variable=estimates.variable)
    file = replace(file, layout=estimates.layout or file.layout)
    if estimates.layout is not None and ("tap" in estimates.layout.lower()) != (file.subcarriers is not None):
        raise ValueError(
            "the channels and their estimates must both be taps or both be subcarriers, since nothing says in which "
            "order the subcarriers are; turn the taps into subcarriers with torchbf.load_channels, and save those. "
            "Give it centered=True if the other array's subcarriers rise in frequency, and not if they are an FFT's"
        )
    # The truth decides who is blocked: the estimate of a blocked user is noise, and a served user's may be zero.
    return FileSource(file, truth.dtype, truth.indices if file.drop_blocked else None)
