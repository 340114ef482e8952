"""Batch normalisation for networks that follow their channel's precision."""

from __future__ import annotations

import torch
from torch import Tensor, nn


class BatchNorm(nn.BatchNorm1d):
    """Normalises the last axis of ``(..., features)`` in the input's precision.

    Fewer than two rows have no variance, so they use the running statistics in training too.
    """

    def forward(self, input: Tensor) -> Tensor:
        assert self.running_mean is not None and self.running_var is not None and self.momentum is not None
        rows = input.reshape(-1, self.num_features)
        learning = self.training and len(rows) > 1
        # Copies, because the backward pass needs the statistics as this call saw them.
        mean, variance = (buffer.to(rows.dtype, copy=True) for buffer in (self.running_mean, self.running_var))
        weight, bias = self.weight.to(rows.dtype), self.bias.to(rows.dtype)
        output = nn.functional.batch_norm(rows, mean, variance, weight, bias, learning, self.momentum, self.eps)
        if learning:
            with torch.no_grad():
                self.running_mean.copy_(mean)
                self.running_var.copy_(variance)
        return output.reshape(input.shape)
