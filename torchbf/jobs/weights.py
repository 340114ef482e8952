"""The users' priorities in a job: fixed, or drawn for each sample."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchbf.checks import check_number
from torchbf.jobs.streams import Stream
from torchbf.kinds import LinkKind
from torchbf.tensors import seeded_generator
from torchbf.traits import keywords_of


@dataclass(frozen=True)
class UserWeights:
    """Weights for numbered samples.

    Attributes:
        users: How many each sample has.
        fixed: One for each user. None draws them, uniformly among all non-negative ones whose mean is 1.
    """

    users: int
    fixed: tuple[float, ...] | None

    @staticmethod
    def checked(weights: Sequence[float] | str, kind: LinkKind, shape: Sequence[int]) -> UserWeights:
        """From "random" or a number for each user, for channels of this kind and shape."""
        if (users := kind.num_users(shape)) is None:
            raise ValueError(f"weights are for several users, but {kind.meaning}")
        if weights == "random":
            return UserWeights(users, None)
        if isinstance(weights, str) or len(weights) != users:
            raise ValueError(f"weights must be 'random', or a number for each of {users} users, got {weights}")
        fixed = tuple(check_number("weights", weight, allow_zero=True) for weight in weights)
        check_number("the sum of the weights", sum(fixed))
        return UserWeights(users, fixed)

    def of(self, numbers: Iterable[int], *keys: int) -> Tensor:
        """Float64 ``(samples, users)``. A sample's draw follows from its number and the ``keys``, such as a seed."""
        if self.fixed is not None:
            return torch.tensor([self.fixed for _ in numbers], dtype=torch.float64)
        # Exponential draws, divided by their sum, are uniform on the simplex.
        generators = (seeded_generator(*keys, number, Stream.WEIGHTS) for number in numbers)
        draws = torch.stack(
            [torch.empty(self.users, dtype=torch.float64).exponential_(generator=g) for g in generators]
        )
        return draws / draws.mean(-1, keepdim=True)


def warn_if_unweighted(name: str, beamformer: nn.Module) -> None:
    """Say so if a beamformer is rated with weights that it is not given."""
    if "weights" not in keywords_of(beamformer):
        warnings.warn(f"{name} is scored with the users' weights, but its forward takes no weights", stacklevel=1)
