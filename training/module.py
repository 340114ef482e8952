"""The one LightningModule, around any beamforming network."""

from __future__ import annotations

import math
import warnings
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchbf.checks import check_choice, check_count, check_number
from torchbf.design import Design
from torchbf.functional import design_distance
from torchbf.jobs.scoring import declared_kind, kind_of, likely_kind, run_beamformer, settle_kind
from torchbf.kinds import KINDS, SINGLE_USER, LinkKind
from torchbf.kinds.feasibility import check_power
from torchbf.networks.storage import load_model, model_record

from .data import Batch, ChannelData
from .labels import CachedTeacher


class BeamformingModule(LightningModule):
    """Trains a network on the rate, on a teacher's designs, or on one and then the other.

    The network designs on the estimate and is scored on the true channel. Adam's learning rate falls along a
    cosine over the run. Only the network is trained and saved.

    Args:
        network: Any module with ``forward(channel, power, noise) -> Design``.
        teacher: Any beamformer. It is needed for distillation, and is shown beside the network in any case.
        baselines: Further beamformers to show, by name.
        loss: "rate" is the negative mean rate. "distillation" is the distance between the spans of the network's
            and the teacher's analog matrices. "mix" fades from that to the rate. "network" is the network's own:
            its ``forward_with_loss(channel, power, noise)`` returns the design and each sample's loss.
        mix_steps: The steps over which "mix" fades.
        label_cache: A directory for the teacher's designs; None solves every batch anew.
        learning_rate: At the start.
        initial_weights: A model file or checkpoint to start from, for fine-tuning.
    """

    def __init__(
        self,
        network: nn.Module,
        teacher: nn.Module | None = None,
        baselines: dict[str, nn.Module] | None = None,
        loss: Literal["rate", "distillation", "mix", "network"] = "rate",
        mix_steps: int = 200,
        label_cache: str | None = None,
        learning_rate: float = 1e-3,
        initial_weights: str | None = None,
    ) -> None:
        super().__init__()
        if initial_weights is not None:
            load_model(initial_weights, into=network).train()
        self.network, self.kind = network, declared_kind(network)
        self.multi_user = likely_kind(network) not in (None, SINGLE_USER)
        self.loss = check_choice("loss", loss, ("rate", "distillation", "mix", "network"))
        self.mix_steps = check_count("mix_steps", mix_steps)
        self.learning_rate = check_number("learning_rate", learning_rate)
        taught = loss in ("distillation", "mix")
        if teacher is None and (taught or label_cache is not None):
            raise ValueError(f"{f'loss={loss!r}' if taught else 'label_cache'} needs a teacher")
        if loss == "network" and not hasattr(network, "forward_with_loss"):
            raise ValueError(f"loss='network' needs a forward_with_loss method, which {type(network).__name__} lacks")
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise ValueError(f"network {type(network).__name__} has no parameters to train")
        if taken := {"student", "teacher", "fully-digital"} & {*(baselines or {})}:
            raise ValueError(f"the baseline name {taken.pop()!r} is reserved")
        # A plain dict keeps these out of the optimiser, the checkpoint and DistributedDataParallel.
        self.references = {**({} if teacher is None else {"teacher": teacher}), **(baselines or {})}
        for name, reference in self.references.items():
            self._require_same_kind(name, declared_kind(reference.eval()))
        cached = teacher is not None and label_cache is not None
        self._labeller: list[Any] = [CachedTeacher(self.references["teacher"], str(label_cache)) if cached else teacher]

    def forward(self, *args: Any, **kwargs: Any) -> Design:
        """The network's design."""
        return self.network(*args, **kwargs)

    def rates(self, beamformer: nn.Module, batch: Batch) -> Tensor:
        """A beamformer's rate on the true channels, for designs made on the estimates."""
        design = run_beamformer(beamformer, batch.known_to(beamformer), batch.power, 1.0)
        return self._rate_of(beamformer, design, batch)

    def setup(self, stage: str) -> None:
        """Refuse a network, teacher or baseline that is for another kind of link than the data, before any work."""
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, ChannelData):
            one = data.examples(1)

            def settle(beamformer: nn.Module) -> LinkKind:
                return settle_kind(beamformer, KINDS.get(one.kind or ""), lambda: one.known_to(beamformer), one.power)

            self.kind = settle(self.network)
            self.multi_user = self.kind is not SINGLE_USER
            for name, reference in self.references.items():
                self._require_same_kind(name, settle(reference))

    def distillation_weight(self) -> float:
        """The share of distillation in the loss at this step."""
        fading = max(0.0, 1 - self.global_step / self.mix_steps)
        return {"distillation": 1.0, "mix": fading}.get(self.loss, 0.0)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        network: Any = self.network
        inputs, weight = (batch.known_to(network), batch.power, 1.0), self.distillation_weight()
        design, own_loss = network.forward_with_loss(*inputs) if self.loss == "network" else (self(*inputs), None)
        self._require_finite("design", [*design.stages().values()])
        check_power(self.network, design, batch.power)
        rate = self._rate_of(self.network, design, batch).mean()
        loss, logged = -(1 - weight) * rate if own_loss is None else own_loss.mean(), {"train/rate": rate}
        if weight > 0:
            with torch.no_grad():
                label = self._labeller[0](batch.known_to(self.references["teacher"]), batch.power, 1.0)
            logged["train/distillation"] = design_distance(design, label).mean()
            # Scaled by the rate, the two terms are in one unit: a missed share of the span costs about that share.
            loss = loss + weight * (rate.detach() if self.loss == "mix" else 1.0) * logged["train/distillation"]
        self._require_finite("loss", [loss])
        self.log_dict({**logged, "train/loss": loss}, batch_size=len(batch.power))
        return loss

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._log_rate("val/rate", batch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self._log_rate("test/rate", batch)
        for name, reference in self.references.items():
            rate = self.rates(reference.to(self.device), batch).mean()
            self.log(f"test/rate of {name}", rate, batch_size=len(batch.power), sync_dist=True)

    def on_fit_start(self) -> None:
        fresh = getattr(getattr(self.trainer, "datamodule", None), "fresh", False)
        if fresh and isinstance(self._labeller[0], CachedTeacher):
            warnings.warn(
                "no sample repeats within this run, so label_cache only grows; set data.fresh to false", stacklevel=1
            )
        for reference in self.references.values():
            reference.to(self.device)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A gradient scaler overflows on purpose, and skips those steps itself.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            self._require_finite("gradient", [p.grad for p in self.network.parameters() if p.grad is not None])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchbf"] = model_record(self.network)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.network.parameters(), self.learning_rate)
        # LambdaLR would save a bound method's attributes in the checkpoint; it saves nothing of a lambda.
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._cosine(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _cosine(self, step: int) -> float:
        # Counting the steps starts the data loader, which must not happen before a resumed run knows its epoch.
        return (1 + math.cos(math.pi * step / self.trainer.estimated_stepping_batches)) / 2 if step else 1.0

    def _require_same_kind(self, name: str, kind: LinkKind | None) -> None:
        if None not in (kind, self.kind) and kind is not self.kind:
            raise ValueError(f"the network is {self.kind} and {name} is {kind}; both must be for one kind of link")

    def _rate_of(self, beamformer: nn.Module, design: Design, batch: Batch) -> Tensor:
        return kind_of(beamformer, design, batch.channel, KINDS.get(batch.kind or "")).rate(batch.channel, design)

    def _log_rate(self, name: str, batch: Batch) -> None:
        self.log(
            name, self.rates(self.network, batch).mean(), batch_size=len(batch.power), prog_bar=True, sync_dist=True
        )

    def _require_finite(self, what: str, tensors: list[Tensor]) -> None:
        if tensors and not torch.stack([tensor.isfinite().all() for tensor in tensors]).all():
            raise FloatingPointError(
                f"the {what} is not finite at step {self.global_step}; the weights and the last checkpoint are as "
                "they were before it. Try a lower learning_rate"
            )
