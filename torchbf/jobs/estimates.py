"""Channel estimates that a file holds beside the true channels."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
    file = replace(file, layout=estimates.layout or file.layout)
    if estimates.layout is not None and ("tap" in estimates.layout.lower()) != (file.subcarriers is not None):
        raise ValueError(
            "the channels and their estimates must both be taps or both be subcarriers, since nothing says in which "
            "order the subcarriers are; turn the taps into subcarriers with torchbf.load_channels, and save those. "
            "Give it centered=True if the other array's subcarriers rise in frequency, and not if they are an FFT's"
        )
    # The truth decides who is blocked: the estimate of a blocked user is noise, and a served user's may be zero.
    source = FileSource(file, truth.dtype, truth.indices if file.drop_blocked else None)
    if source.shape != truth.shape:
        raise ValueError(f"the estimates have shape {source.shape} and the channels {truth.shape}; they must be equal")
    return source
