"""The one LightningModule, around any beamforming network."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable
from torch import Tensor, nn

from torchbf.ascent.goal import check_gain, objective_name
from torchbf.checks import check_choice, check_count, check_number, unchecked
from torchbf.design import DELAYS, Design
from torchbf.functional import design_distance
from torchbf.io.codebooks import beam_indices
from torchbf.jobs.measured import check_conditions
from torchbf.jobs.running import declared_kind, evaluating, settle_kind, try_beamformer
from torchbf.jobs.trial import Trial, run_trial, trial_of
from torchbf.jobs.weights import warn_if_unweighted
from torchbf.kinds import KINDS, SINGLE_USER, LinkKind
from torchbf.networks.recipes import add_training_split, fingerprint, objective_digest
from torchbf.networks.storage import model_record, open_model
from torchbf.traits import traits_of

from .backend import OneBackend
from .batch import Batch
from .checkpoints import DIGESTS_KEY, check_digests
from .data import ChannelData
from .labels import CachedTeacher
from .needs import check_run_fits
from .optimizers import chosen_schedule, cosine_schedule
from .own_losses import check_own_loss, with_own_loss
from .report import ComparisonReport, loggable
from .watching import is_step_read

_LOSSES = ("rate", "distillation", "mix", "network")
_TAUGHT = ("distillation", "mix")
_LEARNING_RATE = 1e-3


class BeamformingModule(LightningModule):
    """Trains a network on the rate, on a teacher's designs, or on one and then the other.

    The network designs on the estimate and is scored on the true channel. Unless others are chosen, the
    optimiser is Adam, and its learning rate falls along a cosine over the run. Only the network is trained and saved.

    Args:
        network: Any module with ``forward(channel, power, noise) -> Design``.
        teacher: Any beamformer. Distillation learns from it unless the data has labels. It is shown beside the network.
        baselines: Further beamformers to show, by name.
        loss: "rate" is the negative mean rate. "distillation" is the distance between the spans of the network's
            and the teacher's analog matrices. "mix" fades from that to the rate. "network" is the network's own:
            its ``forward_with_loss(channel, power, noise)`` returns the design and each sample's loss.
            It gets ``weights``, and from pilots ``generator`` and ``pilot_power``, if it names them.
            A function or module of your own is called as ``loss(design, batch)``, and its result is averaged.
            The batch has the ``label``, its ``beams`` and the ``extras``.
        mix_steps: The steps over which "mix" fades.
        label_cache: A directory for the teacher's designs; None solves every batch anew.
        learning_rate: Adam's, at the start.
        initial_weights: A pretrained name, a model file or a checkpoint to start from, for fine-tuning.
        optimizer: Makes the optimiser from the parameters, with its own learning rate.
        lr_scheduler: Makes the scheduler from the optimiser.
        lr_interval: Whether that scheduler steps after each epoch or each step.
        objective: What ``Maximize`` takes. It has the rate's place in the losses "rate" and "mix" and in ``val/loss``,
            and is logged beside the rate for every beamformer.
        reference_effort: Of the search for that objective's fully digital reference.
        strict_resume: Refuse to resume once the objective, a teacher that is learned from, or the channel file has
            changed. False resumes with a warning.
    """

    def __init__(
        self,
        network: nn.Module,
        teacher: nn.Module | None = None,
        baselines: dict[str, nn.Module] | None = None,
        loss: Literal["rate", "distillation", "mix", "network"] | Callable[..., Any] = "rate",
        mix_steps: int = 200,
        label_cache: str | None = None,
        learning_rate: float = _LEARNING_RATE,
        initial_weights: str | None = None,
        optimizer: OptimizerCallable | None = None,
        lr_scheduler: LRSchedulerCallable | None = None,
        lr_interval: Literal["epoch", "step"] = "epoch",
        objective: nn.Module | Callable[..., Any] | None = None,
        reference_effort: float = 1.0,
        strict_resume: bool = True,
    ) -> None:
        super().__init__()
        self.objective: Callable[..., Tensor] | None
        # Set past nn.Module, so that an objective's own weights are neither trained nor saved.
        vars(self)["objective"] = None if objective is None else check_gain(objective)
        self.strict_resume = strict_resume
        self._digests = {"objective": None if objective is None else objective_digest(objective)}
        self.reference_effort = check_number("reference_effort", reference_effort, allow_zero=True)
        if objective is None and reference_effort != 1:
            raise ValueError("reference_effort needs an objective")
        if initial_weights is not None:
            open_model(initial_weights, into=network)
        if not network.training:  # as it is after loading; Lightning would leave it so
            network.train()
        self.network, self.kind = network, declared_kind(network)
        self.multi_user = traits_of(network).likely_kind not in (None, SINGLE_USER.name)
        self.loss = loss if callable(loss) else check_choice("loss", loss, _LOSSES)
        self.mix_steps = check_count("mix_steps", mix_steps)
        self.learning_rate = check_number("learning_rate", learning_rate)
        self.optimizer, self.lr_scheduler = optimizer, lr_scheduler
        self.lr_interval = check_choice("lr_interval", lr_interval, ("epoch", "step"))
        if teacher is None and label_cache is not None:
            raise ValueError("label_cache needs a teacher")
        if teacher is not None and label_cache is not None and traits_of(teacher).sounding is not None:
            raise ValueError("label_cache cannot keep a pilot-limited teacher's designs, which depend on its noise")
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
        if teacher is not None:
            self._digests["teacher"] = fingerprint(teacher).partition("-")[0]
        cached = teacher is not None and label_cache is not None
        self._unchecked_losses: list[Tensor] = []
        self._validates_loss = True
        self._labeller: list[Any] = [CachedTeacher(self.references["teacher"], str(label_cache)) if cached else teacher]

    def forward(self, *args: Any, **kwargs: Any) -> Design:
        """The network's design."""
        return self.network(*args, **kwargs)

    def design(self, beamformer: nn.Module, batch: Batch) -> Design:
        """A beamformer's design, made on the estimates."""
        return batch.samples.arranged_for(beamformer).design(beamformer)

    def rates(self, beamformer: nn.Module, batch: Batch) -> Tensor:
        """A beamformer's rate on the true channels, with the users' weights, for designs made on the estimates."""
        return run_trial(beamformer, batch.samples, relaxed=beamformer.training).rate

    def scores(self, beamformer: nn.Module, batch: Batch) -> dict[str, Tensor]:
        """The mean "rate" of a beamformer, and after it the mean of any "objective"."""
        if self.objective is None:
            return {"rate": self.rates(beamformer, batch).mean()}
        trial = run_trial(beamformer, batch.samples, relaxed=beamformer.training)
        return {"rate": trial.rate.mean(), "objective": trial.value(self.objective).mean()}

    def configure_callbacks(self) -> list[Callback]:
        """A plain Trainer gets the report too."""
        trainer: Any = self.trainer
        present = any(isinstance(callback, ComparisonReport) for callback in trainer.callbacks)
        added: list[Callback] = [] if any(isinstance(one, OneBackend) for one in trainer.callbacks) else [OneBackend()]
        return [*added, ComparisonReport()] if isinstance(trainer.datamodule, ChannelData) and not present else added

    def setup(self, stage: str) -> None:
        """Refuse a network, teacher or baseline that is for another kind of link than the data, before any work."""
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ChannelData):
            return
        check_run_fits(data, [self.network, *self.references.values()], stage)
        self._fit_to(data, stage)

    def _bound(self, data: ChannelData) -> nn.Module:
        """The fully digital beamformer with the network's streams and power constraint, for any objective."""
        with torch.no_grad(), evaluating(self.network):
            trial = run_trial(self.network, data.examples(1).to(self.device).samples)
        digital = (
            trial.reference if self.objective is None else trial.reference_for(self.objective, self.reference_effort)
        )
        return digital.eval()

    def _fit_to(self, data: ChannelData, stage: str) -> None:
        """Settle the kind of link, and check everything against the data."""
        conditions, one = data._conditions, data.examples(1)
        for beamformer in (self.network, *self.references.values()):
            conditions.check(beamformer, data._outline)

        def settle(beamformer: nn.Module) -> LinkKind:
            example = functools.partial(one.known_to, beamformer)
            return settle_kind(beamformer, KINDS.get(one.kind or ""), example, one.power, extras=one.extras)

        def tried() -> Design:
            return try_beamformer(self.network, lambda: one.known_to(self.network), one.power, extras=one.extras)

        self.kind = settle(self.network)
        self.multi_user = self.kind is not SINGLE_USER
        for name, reference in self.references.items():
            self._require_same_kind(name, settle(reference))
        if any(map(nn.parameter.is_lazy, self.network.parameters())):  # they need their shapes before the optimiser
            tried()
        if data._labels is not None:
            self._check_labels(data, tried())
        elif stage == "fit":
            self._require_teacher()
        beamformers = {"the network": self.network, **self.references}
        # A loss of the user's may be all that reads the extras.
        (replace(conditions, extras={}) if callable(self.loss) else conditions).require_use(beamformers.values())
        if self.objective is not None:
            check_conditions(self.objective, conditions, one.weights is not None)
        if one.weights is not None:
            self._check_weighted(beamformers)
        if stage == "fit" and self.loss == "network":
            check_own_loss(self.network, conditions, one.weights is not None)
        self._digests |= data._digests()
        if stage == "fit" and (record := data.split_record()) is not None:
            add_training_split(self.network, record)

    def _shown(self) -> dict[str, nn.Module]:
        """The teacher, the baselines, and any labels, which stand beside the network."""
        labels = getattr(getattr(self.trainer, "datamodule", None), "_labels", None)
        return self.references if labels is None else {"labels": labels, **self.references}

    def _check_labels(self, data: ChannelData, example: Design) -> None:
        assert data._labels is not None and self.kind is not None
        if isinstance(self._labeller[0], CachedTeacher):
            raise ValueError("the data has labels, so the teacher makes none for label_cache; leave out one of them")
        if "labels" in self.references:
            raise ValueError("the baseline name 'labels' is reserved for those of the data")
        data._labels.check_student(self.network, example, self.kind)
        data._labels.check_channels(data._conditions.estimates)

    def _require_teacher(self) -> None:
        if self.loss in _TAUGHT and "teacher" not in self.references:
            raise ValueError(f"loss={self.loss!r} needs a teacher, or labels in the data")

    def distillation_weight(self) -> float:
        """The share of distillation in the loss at this step."""
        fading = max(0.0, 1 - self.global_step / self.mix_steps)
        return 1.0 if self.loss == "distillation" else fading if self.loss == "mix" else 0.0

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        is_read = is_step_read(self)
        logged = self._losses(batch, rated=is_read)
        self._unchecked_losses.append(logged["loss"].detach())
        if is_read:
            self.log_dict({f"train/{name}": value for name, value in logged.items()}, batch_size=len(batch.power))
        return logged["loss"]

    def _losses(self, batch: Batch, rated: bool) -> dict[str, Tensor]:
        """The mean "loss", and the "rate", the "objective" and the "distillation" of which it may be made.

        Unless it is ``rated``, a loss that is only the distillation comes without the first two.
        """
        trial, own_loss = self._training_trial(batch)
        if self.loss == "distillation" and not rated:
            return dict.fromkeys(("distillation", "loss"), self._distance(trial, batch))
        with self._naming_non_finite(trial.design):
            gain = trial.rate.mean()
        weight, logged = self.distillation_weight(), {"rate": gain}
        if self.objective is not None:
            with unchecked():  # the loss is checked with the gradients, in one wait for the device
                gain = logged["objective"] = trial.value(self.objective).mean()
            if self.training and own_loss is None and weight < 1 and not gain.requires_grad:
                raise ValueError(f"the objective {objective_name(self.objective)} has no gradient by the design")
        loss = -(1 - weight) * gain if own_loss is None else own_loss.mean()
        if weight > 0:
            distance = logged["distillation"] = self._distance(trial, batch)
            # Scaled by the rate, the two terms are in one unit: a missed share of the span costs about that share.
            loss = loss + weight * gain.detach().abs() * distance if self.loss == "mix" else distance
        return logged | {"loss": loss}

    def _distance(self, trial: Trial, batch: Batch) -> Tensor:
        if (label := self._labelled(batch, trial).label) is None:
            raise ValueError(f"loss={self.loss!r} needs a teacher, or labels in the data")
        with self._naming_non_finite(trial.design):
            distance = design_distance(trial.design, label).mean()
        if self.training and self.loss == "distillation" and not distance.requires_grad:
            raise ValueError(
                f"distillation compares the analog stages, and {trial.traits.name} does not train those; "
                "use loss='rate', or a loss of your own on batch.label"
            )
        return distance

    @contextlib.contextmanager
    def _naming_non_finite(self, design: Design) -> Iterator[None]:
        """Scoring looks for NaN already, and every further look would make the host wait for a GPU."""
        try:
            yield
        except ValueError:
            self._require_finite(design=[*design.stages().values()])
            raise

    def _labelled(self, batch: Batch, trial: Trial) -> Batch:
        """The batch in the trial's order of subcarriers. Without stored labels, the teacher's are solved if read."""
        teacher, stored = self.references.get("teacher"), batch.label

        @functools.cache
        @torch.no_grad()
        def teach() -> tuple[Design, Mapping[str, Tensor]]:
            label, beams = stored, batch._beams
            if label is None:
                assert teacher is not None
                label = batch.samples.arranged_for(teacher).design(teacher.to(self.device), self._labeller[0])
                beams = beam_indices(teacher, label) if callable(self.loss) and traits_of(teacher).codebooks else {}
            reads_digital = callable(self.loss) or trial.design.analog_precoder is None
            return _in_order_of(trial, label, reads_digital) if batch.fft_order else label, beams

        ordered = batch.ordered_as(trial.samples)
        return ordered if stored is None and teacher is None else ordered._with(_teach=teach)

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        *_, gain = self._log_scores("val", batch).values()
        # For callbacks and schedulers that look for a minimum.
        self.log("val/loss", -gain, batch_size=len(batch.power), logger=False, sync_dist=True)
        losses = {"loss": -gain} if self.loss == "rate" else self._validation_losses(batch)
        named = {f"val/{name.replace('loss', 'training_loss')}": value for name, value in losses.items()}
        self.log_dict(named, batch_size=len(batch.power), sync_dist=True)

    def _validation_losses(self, batch: Batch) -> dict[str, Tensor]:
        """A user's loss may need autograd or training mode, and then is left out."""
        has_labels = batch.label is not None or "teacher" in self.references
        if not self._validates_loss or (self.loss in _TAUGHT and not has_labels):
            return {}
        try:
            return {
                name: value
                for name, value in self._losses(batch, rated=False).items()
                if name in ("loss", "distillation")
            }
        except Exception as error:
            if self.loss in _TAUGHT:
                raise
            self._validates_loss = False
            warnings.warn(f"val/training_loss is left out, as the loss fails in validation: {error}", stacklevel=1)
            return {}

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self._log_scores("test", batch)
        for name, reference in self._shown().items():
            for metric, score in self.scores(reference.to(self.device), batch).items():
                self.log(f"test/{metric} of {loggable(name)}", score, batch_size=len(batch.power), sync_dist=True)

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
        scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        gradients = [] if scaled else [p.grad for p in self.network.parameters() if p.grad is not None]
        losses, self._unchecked_losses = self._unchecked_losses, []
        self._require_finite(loss=losses, gradient=gradients)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchbf"] = model_record(self.network)
        checkpoint[DIGESTS_KEY] = dict(self._digests)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self._check_digests(checkpoint)

    def _check_digests(self, checkpoint: dict[str, Any]) -> None:
        is_taught = self.loss in _TAUGHT and self._digests.get("labels") is None
        binding = ["objective", "channels", "conditions", "labels", "code", *["teacher"] * is_taught]
        check_digests(checkpoint, self._digests, binding if self.strict_resume else [])

    def configure_optimizers(self) -> Any:
        optimizer: torch.optim.Optimizer
        if self.optimizer is None:
            optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        else:
            optimizer = self.optimizer(self.parameters())
            if self.learning_rate not in (_LEARNING_RATE, own := optimizer.defaults.get("lr")):
                warnings.warn(
                    f"learning_rate is not used: {type(optimizer).__name__} has its own lr, {own}", stacklevel=1
                )
        if self.lr_scheduler is None:
            return {"optimizer": optimizer, "lr_scheduler": cosine_schedule(optimizer, self.trainer)}
        metric = "rate" if self.objective is None else "objective"
        schedule = chosen_schedule(self.lr_scheduler(optimizer), self.lr_interval, metric)
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _training_trial(self, batch: Batch) -> tuple[Trial, Tensor | None]:
        """The network's trial, and its loss where that is neither the rate nor the teacher's."""
        samples = batch.samples.arranged_for(self.network)
        is_own = self.loss == "network"
        design, own_loss = with_own_loss(samples, self.network) if is_own else (samples.design(self.network), None)
        with self._naming_non_finite(design):
            trial = trial_of(self.network, samples, design, relaxed=True)
        if not callable(self.loss):
            return trial, own_loss
        batch = self._labelled(batch, trial)
        if samples.conditions.impairments:  # so that every rate in the loss is the impaired one
            channel, design = trial.link
            batch = batch._replace(channel=channel)
        loss = self.loss(design, batch)
        if not isinstance(loss, Tensor) or loss.is_complex() or (self.training and not loss.requires_grad):
            raise TypeError("loss(design, batch) must return a real tensor that depends on the design")
        return trial, loss

    def _check_weighted(self, beamformers: dict[str, nn.Module]) -> None:
        if self.kind is SINGLE_USER:
            raise ValueError(f"data has the users' weights, but {type(self.network).__name__} is single-user")
        for name, beamformer in beamformers.items():
            warn_if_unweighted(name, beamformer)

    def _require_same_kind(self, name: str, kind: LinkKind | None) -> None:
        if None not in (kind, self.kind) and kind is not self.kind:
            raise ValueError(f"the network is {self.kind} and {name} is {kind}; both must be for one kind of link")

    def _log_scores(self, stage: str, batch: Batch) -> dict[str, Tensor]:
        scores = self.scores(self.network, batch)
        for metric, score in scores.items():
            self.log(f"{stage}/{metric}", score, batch_size=len(batch.power), prog_bar=True, sync_dist=True)
        return scores

    def _require_finite(self, **groups: list[Tensor]) -> None:
        """Name the first group with NaN or Inf. If there is none, the host has waited for the device once."""

        def finite(tensors: list[Tensor]) -> bool:
            return all(tensor.isfinite().all() for tensor in tensors)

        # A norm shows NaN and Inf without a copy. It may also overflow, so then look again.
        every = [tensor.detach() for group in groups.values() for tensor in group]
        if not nn.utils.get_total_norm(every).isfinite() and not finite(every):
            what = next(name for name, group in groups.items() if not finite(group))
            rate = "learning_rate" if self.optimizer is None else "lr for the optimizer"
            raise FloatingPointError(
                f"the {what} is not finite at step {self.global_step}; the weights and the last checkpoint are as "
                f"they were before it. Try a lower {rate}"
            )


def _in_order_of(trial: Trial, label: Design, reads_digital: bool) -> Design:
    """On channels from taps, a design with delay lines has rising frequencies, and any other the order of the FFT."""
    is_rising = bool(label.stages().keys() & DELAYS)
    if is_rising and trial.samples.fft_order and reads_digital:
        raise ValueError("the label has delay lines and the network has none, so read the taps with centered: true")
    if is_rising or trial.samples.fft_order:
        return label
    digital = {name: stage for name, stage in label.stages().items() if name.startswith("digital")}
    return replace(label, **{name: torch.fft.fftshift(stage, -3) for name, stage in digital.items()})
