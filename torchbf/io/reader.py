"""Reading any range of the samples that one or more arrays hold."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbf.checks import check_count
from torchbf.io.grouping import group_users
from torchbf.io.layout import axis_names, numbers_the_files, resolve
from torchbf.io.links import Links, taps_to_subcarriers
from torchbf.io.members import stack
from torchbf.io.options import ReadingOptions, array_options
from torchbf.io.path_lists import describe_padding
from torchbf.io.variables import Array, Box, Variable
from torchbf.memory import check_fits

_BYTES_AT_ONCE = 2**25
_BYTES_SKIPPED = 2**18  # reading this much in vain costs about as much as starting another read


class ChannelReader:
    """The channels of a file, or of several, read on demand. Made by :func:`open_channels`.

    Attributes:
        shape: ``(batch, subcarriers, rx, tx)``, or ``(batch, users, subcarriers, rx, tx)`` for users that
            have several antennas.
        dtype: The precision of what is read.
        kind: The kind of link: "single-user", "multi-user" (each row is a user) or "multi-user-mimo". It is
            None where the layout does not say, as when the rows are only named ``rx``.
        files: The files, in the order in which they are read.
        blocked: How many all-zero channels ``drop_blocked`` left out.
    """

    def __init__(
        self,
        variable: Variable | Mapping[str, Variable],
        layout: str | None,
        users: int | None,
        uplink: bool,
        dtype: torch.dtype | None,
        where: str,
        *,
        conjugate: bool = False,
        subcarriers: int | None = None,
        multi_user: bool = False,
        drop_blocked: bool = False,
        group_seed: int | None = None,
        centered: bool = False,
    ) -> None:
        self._options = ReadingOptions(**array_options(locals()))
        if dtype not in (None, torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be complex64 or complex128, got {dtype}")
        self._options.check()
        arrays = {where: variable} if isinstance(variable, Variable) else dict(variable)
        self.files, self.where, first = list(arrays), where, next(iter(arrays.values()))
        names = axis_names(first, layout, users)
        if not isinstance(variable, Variable) and numbers_the_files(first, names):
            arrays = {where: stack(first.name, arrays)}
        self._arrays = _open_links(arrays, names, uplink, users is not None, multi_user)
        self._starts = np.cumsum([0, *map(len, self._arrays)])
        self.variable, self.layout = self._arrays[0].variable, self._arrays[0].layout
        single = np.result_type(np.complex64, *{array.dtype for array in arrays.values()}) == np.complex64
        self.dtype = dtype or (torch.complex64 if single else torch.complex128)
        self._subcarriers = self._check_subcarriers(subcarriers)
        self._may_be_paths = "subcarrier" in self.layout.roles
        self._selected, self.blocked = drop_blocked or group_seed is not None, 0
        self._grouped = users is not None or (multi_user and _has_users(self._arrays[0]))
        self._numbers = self._select(users, drop_blocked, group_seed)
        self.kind = self._kind(multi_user)
        stored, rx, tx = self.layout.matrix_shape
        samples, group = (int(self._starts[-1]), 1) if self._numbers is None else self._numbers.shape
        self.shape: tuple[int, ...] = (samples, subcarriers or stored, rx * group, tx)
        if self.kind == "multi-user-mimo":
            self.shape = (samples, group, subcarriers or stored, rx, tx)

    @property
    def rows_are_users(self) -> bool:
        """Whether the layout, or grouping, makes each row a user."""
        return self.kind == "multi-user"

    @property
    def indices(self) -> Tensor | None:
        """Where each sample comes from, ``(batch,)``, or each of its users, ``(batch, users)``.

        The links are counted from 0 through the axes that fold into the batch, the first one slowest, and
        file after file. It is None unless blocked channels are dropped or users are grouped at random.
        """
        return origins[1] if self._selected and (origins := self._origins()) is not None else None

    def take(self, indices: Tensor) -> None:
        """From now on read these samples, ``(batch,)``, or these users, ``(batch, users)``, counted as ``indices``."""
        wanted, links = indices.numpy(), int(self._starts[-1])
        samples = np.arange(links)[:, None] if self._numbers is None else self._numbers
        available = len(samples) if wanted.ndim == 1 else links
        if wanted.shape[1:] not in ((), samples.shape[1:]) or not 0 <= wanted.min() <= wanted.max() < available:
            raise ValueError(
                f"{self} holds {len(samples):,} samples in groups of {samples.shape[1]}, which cannot supply "
                f"channel_indices of shape {wanted.shape} that reach {wanted.max():,}"
            )
        self._numbers = samples[wanted] if wanted.ndim == 1 else np.argsort(self._positions())[wanted]
        self._selected, self.shape = True, (len(wanted), *self.shape[1:])

    def _positions(self) -> Array:
        """The index of each link, by its number."""
        starts = zip(self._starts, self._arrays, strict=False)
        return np.concatenate([start + links.positions() for start, links in starts])

    def __len__(self) -> int:
        return self.shape[0]

    def __str__(self) -> str:
        notes = [f"{self.where}: {self.variable} as {' '.join(self.layout.names)!r}"]
        notes += ["conjugated"] * self._options.conjugate + ["centered"] * self._options.centered
        notes += [f"{self.blocked:,} blocked left out"] * (self.blocked > 0)
        return ", ".join(notes)

    def read(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The samples from ``start`` up to ``stop``."""
        start, stop, _ = slice(start, stop).indices(len(self))
        sample_size = math.prod(self.shape[1:]) * self.dtype.itemsize
        advice = "read it in parts with torchbf.io.open_channels, or use `torchbf solve`" if stop - start > 1 else ""
        check_fits(max(1, stop - start) * sample_size, f"{self.where}: {self.variable}", advice)
        out = torch.empty((max(0, stop - start), *self.shape[1:]), dtype=self.dtype, device="cpu")
        if self._numbers is None and self._subcarriers is None:
            self._read_run(start, out)
            return out.conj_physical_() if self._options.conjugate else out
        group = 1 if self._numbers is None else self._numbers.shape[1]
        step = max(1, _BYTES_AT_ONCE // max(sample_size, group * self._link_bytes))
        for first in range(start, stop, step):
            last = min(first + step, stop)
            out[first - start : last - start] = self._read_samples(np.arange(first, last))
        return out

    def _read_samples(self, numbers: Array) -> Tensor:
        """Any samples, in this order."""
        links = numbers if self._numbers is None else self._numbers[numbers].ravel()
        return self._to_samples(self._read_links(links)).contiguous()

    def _origins(self) -> tuple[int, Tensor] | None:
        """If samples are groups or a selection of the stored links: how many those are, and each one's ``indices``."""
        if self._numbers is None:
            return None
        indices = torch.from_numpy(self._positions()[self._numbers]).long()
        return int(self._starts[-1]), indices if self._grouped else indices[:, 0]

    def boxes(self, start: int, stop: int) -> Iterator[Box]:
        """The regions of the array that hold a range of samples, in order."""
        if self._selected or len(self._arrays) > 1:
            raise ValueError("samples that are dropped, shuffled or spread over files lie in no regions; use read")
        numbers = np.arange(start, stop) if self._numbers is None else self._numbers[start:stop].ravel()
        for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1):
            yield from self._arrays[0].boxes(int(run[0]), int(run[-1]) + 1) if len(run) else ()

    def arrange(self, values: Any) -> Any:
        """The samples that a region holds, from its values as an array or a tensor."""
        if isinstance(values, Tensor):
            return self._to_samples(self._to_links(values))
        links = self._arrays[0].arrange(values).astype(self._empty(0).numpy().dtype)
        return self._to_samples(torch.from_numpy(links)).numpy()

    def from_tensor(self, whole: Tensor) -> Tensor:
        """Every sample, from the one array given as a tensor. It keeps its device and its gradient."""
        links = self._to_links(whole.reshape(self.layout.shape))
        self._look_for_padding(links)
        if self._numbers is not None:
            links = links[torch.from_numpy(self._numbers.ravel()).to(links.device)]
        return self._to_samples(links).contiguous()

    def _to_links(self, values: Tensor) -> Tensor:
        return self._arrays[0].arrange(values.to(self.dtype if self.layout.parts is None else self.dtype.to_real()))

    def _to_samples(self, links: Tensor) -> Tensor:
        links = links.conj_physical() if self._options.conjugate else links
        if self._subcarriers is not None:
            links = taps_to_subcarriers(links, self._subcarriers, self._options.centered)
        if self._grouped and self.kind == "multi-user":
            return links[:, :, 0].unflatten(0, (-1, self.shape[2])).transpose(1, 2)
        return links.reshape(-1, *self.shape[1:])

    @property
    def _link_bytes(self) -> int:
        return math.prod(self.layout.matrix_shape) * self.dtype.itemsize

    def _empty(self, links: int) -> Tensor:
        return torch.empty((links, *self.layout.matrix_shape), dtype=self.dtype, device="cpu")

    def _read_run(self, start: int, out: Tensor) -> Tensor:
        """Fill ``out`` with consecutive links, as they are stored."""
        filled, step = 0, max(1, _BYTES_AT_ONCE // self._link_bytes)
        while filled < len(out):
            array = int(np.searchsorted(self._starts, start + filled, "right")) - 1
            within = start + filled - int(self._starts[array])
            count = min(step, len(out) - filled, len(self._arrays[array]) - within)
            self._arrays[array].read(within, out.numpy()[filled : filled + count])
            filled += count
        self._look_for_padding(out)
        return out

    def _look_for_padding(self, links: Tensor) -> None:
        """Warn once if the subcarriers look like a padded list of paths."""
        if self._may_be_paths and (message := describe_padding(links)) is not None:
            self._may_be_paths = False
            warnings.warn(f"{self.where}: {message}", stacklevel=4)

    def _read_links(self, numbers: Array) -> Tensor:
        """Any links, as they are stored. Those that lie close together are read at once."""
        if (np.diff(numbers) == 1).all():
            return self._read_run(int(numbers[0]), self._empty(len(numbers)))
        out, order = self._empty(len(numbers)), np.argsort(numbers)
        ascending = numbers[order]
        breaks = np.diff(ascending) > 1 + _BYTES_SKIPPED // self._link_bytes
        breaks |= np.diff(ascending // max(1, _BYTES_AT_ONCE // self._link_bytes)) > 0
        for low, high in itertools.pairwise([0, *(np.flatnonzero(breaks) + 1), len(numbers)]):
            first, last = int(ascending[low]), int(ascending[high - 1])
            run = self._read_run(first, self._empty(last + 1 - first))
            out.numpy()[order[low:high]] = run.numpy()[ascending[low:high] - first]
        return out

    def _reachable(self) -> Array:
        """Whether each link has a value other than zero. This reads everything once."""
        total, step = int(self._starts[-1]), max(1, _BYTES_AT_ONCE // self._link_bytes)
        runs = (self._read_run(first, self._empty(min(step, total - first))) for first in range(0, total, step))
        reachable = np.concatenate([run.numpy().any((1, 2, 3)) for run in runs])
        if not reachable.any():
            raise ValueError(f"{self.where}: every channel of {self.variable} is zero, so none is left to read")
        return reachable

    def _select(self, users: int | None, drop_blocked: bool, seed: int | None) -> Array | None:
        """The numbers of each sample's links, ``(batch, links)``, or None if each link is a sample."""
        if not (self._grouped or drop_blocked):
            return None
        reachable = self._reachable() if drop_blocked else None
        if users is not None:
            self.blocked = 0 if reachable is None else int((~reachable).sum())
            seed = None if seed is None else check_count("group_seed", seed, minimum=0)
            return group_users(self._pools(), check_count("users", users), reachable, seed, str(self.variable))
        sizes = {links.grid[-1] for links in self._arrays} if self._grouped else {1}
        if len(sizes) > 1:
            raise ValueError(
                f"{self.where}: the files hold from {min(sizes)} to {max(sizes)} users; group them with users="
            )
        numbers = np.arange(self._starts[-1]).reshape(-1, sizes.pop())
        kept = numbers if reachable is None else numbers[reachable[numbers].any(1)]
        self.blocked = len(numbers) - len(kept)
        return kept

    def _pools(self) -> Array:
        """The sizes of the runs of links that may share a group. A user axis keeps its groups within a file."""
        if self.layout.users is None or all(len(links) == 1 for links in self._arrays):
            return self._starts[-1:]
        return np.concatenate([np.full(len(links) // links.grid[-1], links.grid[-1]) for links in self._arrays])

    def _kind(self, multi_user: bool) -> str | None:
        rows, antennas = [self.layout.roles[axis] for axis in self.layout.matrix[1]], self.layout.matrix_shape[1]
        if self._grouped:
            return "multi-user" if antennas == 1 else "multi-user-mimo"
        if multi_user or rows == ["user"]:
            return "multi-user"
        return "single-user" if antennas > 1 and (rows != ["rx"] or self.layout.users is not None) else None

    def _check_subcarriers(self, subcarriers: int | None) -> int | None:
        layout = " ".join(self.layout.names)
        if subcarriers is None and "tap" in self.layout.roles:
            raise ValueError(
                f"layout {layout!r} has delay taps; give subcarriers= (--subcarriers), the size of the FFT"
            )
        if subcarriers is not None and "tap" not in self.layout.roles:
            raise ValueError(
                f"subcarriers= (--subcarriers) turns taps into subcarriers, but {layout!r} has no 'tap' axis"
            )
        return None if subcarriers is None else check_count("subcarriers", subcarriers)


def _has_users(links: Links) -> bool:
    """Whether a batch axis holds users. Sionna always has an axis of receivers, so it counts only with several."""
    layout = links.layout
    return layout.users is not None and (layout.roles[layout.users] == "user" or layout.shape[layout.users] > 1)


def _open_links(
    arrays: Mapping[str, Variable], names: list[str], uplink: bool, grouped: bool, multi_user: bool
) -> list[Links]:
    """The links of each array, all of one shape."""

    def open_one(where: str, grouped: bool) -> Links:
        try:
            return Links(arrays[where], resolve(arrays[where], names, uplink, grouped), where)
        except ValueError as error:
            if len(arrays) == 1:
                raise
            raise ValueError(f"{where}: {error}") from None

    grouped = grouped or (multi_user and _has_users(open_one(next(iter(arrays)), False)))
    first, *others = (open_one(where, grouped) for where in arrays)
    for other in others:
        if other.layout.matrix_shape != first.layout.matrix_shape:
            raise ValueError(
                f"the files' channels differ in size: {first.where} holds {first.variable}, "
                f"and {other.where} holds {other.variable}"
            )
    return [first, *others]
