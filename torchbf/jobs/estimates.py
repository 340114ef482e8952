"""Channel estimates that a file holds beside the true channels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from torchbf.jobs.sources import FileSource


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


def open_estimates(estimates: EstimateFile, truth: object, csi_error_db: float | None = None) -> FileSource:
    """The estimates of the source ``truth``, once they are known to pair with it sample by sample."""
    if not isinstance(truth, FileSource) or csi_error_db is not None:
        raise ValueError("estimates need a file of true channels, and no csi_error_db")
    if estimates.path is None and estimates.variable is None:
        raise ValueError("estimates need a path, or a variable of the channels' own file")
    file = truth.file
    file = replace(file, path=estimates.path or file.path, variable=estimates.variable)
    source = FileSource(replace(file, layout=estimates.layout or file.layout), truth.dtype)
    if source.shape != truth.shape:
        raise ValueError(f"the estimates have shape {source.shape} and the channels {truth.shape}; they must be equal")
    ours, theirs = source.reader.indices, truth.reader.indices
    if ours is not None and theirs is not None and not torch.equal(ours, theirs):
        raise ValueError("other samples are blocked in the estimates than in the channels, so none can be dropped")
    return source
