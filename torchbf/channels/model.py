"""What channel models share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbf.channels.multipath import Multipath
from torchbf.checks import check_count
from torchbf.memory import allocate, check_array, check_fits

_SAMPLES_AT_ONCE = 16


class ChannelModel(ABC):
    """A random channel. Subclasses write :meth:`draw`."""

    @property
    def link_kind(self) -> str | None:
        """The name of the kind of link that it draws, such as "multi-user"; None where its rows may be either."""
        return None

    @abstractmethod
    def draw(self, num_samples: int, generator: torch.Generator | None) -> Multipath:
        """Independent channels in double precision, made on the generator's device."""

    def sample_paths(
        self,
        num_samples: int,
        generator: torch.Generator | int | None = None,
        *,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
        seed: int | None = None,
    ) -> Multipath:
        """Draw channels as their paths. A seed gives the same channels for every ``dtype`` and ``device``.

        An integer, given as ``seed`` or in the place of ``generator``, is ``torch.Generator().manual_seed`` of it.
        """
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be complex64 or complex128, got {dtype}")
        paths = self.draw(check_count("num_samples", num_samples, minimum=0), _generator(generator, seed))
        return paths.to(device=device or paths.device, dtype=dtype)

    def sample(
        self,
        num_samples: int,
        generator: torch.Generator | int | None = None,
        *,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draw ``(num_samples, subcarriers, rx, tx)``: the dense form of :meth:`sample_paths`."""
        outline = self.sample_paths(0, torch.Generator(), dtype=dtype, device=device)
        size = check_count("num_samples", num_samples, minimum=0) * outline.shape[1:].numel() * dtype.itemsize
        if outline.device.type == "cpu":
            check_fits(size, f"a draw of {num_samples} channels", "draw fewer, or use sample_paths")
        paths = self.sample_paths(num_samples, _generator(generator, seed), dtype=dtype, device=device)
        if paths.rays_per_delay() > 1:
            return paths.dense()
        channel = allocate(paths.shape, dtype, paths.device)
        for start in range(0, num_samples, _SAMPLES_AT_ONCE):
            part = slice(start, start + _SAMPLES_AT_ONCE)
            channel[part] = paths[part].dense()
        return channel


@dataclass(frozen=True)
class RowGenerators:
    """A CPU generator for each sample of a batch. :func:`uniform` and :func:`gaussian` take it in the place of one."""

    each: Sequence[torch.Generator]
    device: ClassVar[torch.device] = torch.device("cpu")

    def fill(self, out: Tensor, distribution: Callable[..., Tensor]) -> Tensor:
        """Each sample's equal part of ``out`` gets the numbers that its own generator would give it alone."""
        for row, generator in zip(out.view(len(self.each), -1).unbind(), self.each, strict=True):
            distribution(row, generator=generator)
        return out


def sample_each(model: ChannelModel, generators: RowGenerators, dtype: torch.dtype) -> Multipath:
    """One sample from each generator. Our own models draw only through the helpers here, and so make all at once."""
    part: Any = model
    while type(part).__module__.startswith("torchbf.") and hasattr(part, "model"):
        part = part.model
    if not type(part).__module__.startswith("torchbf."):
        return Multipath.cat([model.sample_paths(1, generator, dtype=dtype) for generator in generators.each])
    return model.draw(len(generators.each), generators).to(dtype)  # type: ignore[arg-type]


def _generator(generator: torch.Generator | int | None, seed: int | None) -> torch.Generator | None:
    if generator is not None and seed is not None:
        raise ValueError("give either generator or seed, and not both")
    given = generator if seed is None else seed
    if given is None or isinstance(given, torch.Generator):
        return given
    return torch.Generator().manual_seed(check_count("seed", given, minimum=0))


def check_draw(what: str, shape: Sequence[int], axes: str, entry_bytes: int, generator: torch.Generator | None) -> None:
    """``memory.check_array`` for what is drawn on the generator's device."""
    if generator is None or generator.device.type == "cpu":
        check_array(f"drawing {what}", shape, axes, entry_bytes)


def subcarrier_fractions(count: int, like: Tensor) -> Tensor:
    """``k / K``, the frequencies that go with delays in taps."""
    check_array("the list of frequencies", (count,), "subcarriers", 2 * like.dtype.itemsize, like)
    return torch.arange(count, dtype=like.dtype, device=like.device) / count


def uniform(shape: Sequence[int], generator: torch.Generator | RowGenerators | None) -> Tensor:
    """Float64 draws from ``[0, 1)`` on the generator's device."""
    if isinstance(generator, RowGenerators):
        return generator.fill(torch.empty(shape, dtype=torch.float64, device="cpu"), Tensor.uniform_)
    return torch.rand(shape, dtype=torch.float64, device=getattr(generator, "device", "cpu"), generator=generator)


def _uniforms(shapes: Sequence[Sequence[int]], generator: torch.Generator | RowGenerators | None) -> list[Tensor]:
    """One :func:`uniform` after another. Row generators give the same numbers in one call each, which is faster."""
    if not isinstance(generator, RowGenerators):
        return [uniform(shape, generator) for shape in shapes]
    sizes = [math.prod(shape) // len(generator.each) for shape in shapes]
    parts = uniform((len(generator.each), sum(sizes)), generator).split(sizes, 1)
    return [part.reshape(*shape) for part, shape in zip(parts, shapes, strict=True)]


def gaussian(shape: Sequence[int], generator: torch.Generator | RowGenerators | None) -> Tensor:
    """Complex128 draws from ``CN(0, 1)`` on the generator's device."""
    if isinstance(generator, RowGenerators):
        return generator.fill(torch.empty(shape, dtype=torch.complex128, device="cpu"), Tensor.normal_)
    return torch.randn(shape, dtype=torch.complex128, device=getattr(generator, "device", "cpu"), generator=generator)


def cluster_angles(shape: Sequence[int], spread_deg: float, generator: torch.Generator | None) -> Tensor:
    """Ray angles ``(..., clusters, rays)`` in radians: Laplacian around uniform cluster means."""
    check_draw("the angles", shape, "clusters, rays", 24, generator)
    centres, first, second = _uniforms([(*shape[:-1], 1), shape, shape], generator)
    # The difference of two unit exponentials is Laplacian with standard deviation √2.
    means, offsets = 2 * math.pi * centres, torch.log1p(-first) - torch.log1p(-second)
    return means + offsets * math.radians(spread_deg) / math.sqrt(2)
