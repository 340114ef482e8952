"""The classical way: estimate the channel, and hand the estimate to a solver."""

from __future__ import annotations

import warnings
from typing import Any, ClassVar

from torch import Tensor, nn

from torchbf.design import Design
from torchbf.functional.phases import project_analog
from torchbf.functional.sounding import Measurements
from torchbf.functional.user_beams import user_beams
from torchbf.pilots.beamformers import MultiUserPilotBeamformer, PilotBeamformer
from torchbf.pilots.sounding import Sounding
from torchbf.solvers.maximize import Maximize
from torchbf.solvers.multi_user import MultiUserDigital
from torchbf.traits import traits_of


class _SolversSettings:
    """The wrapper makes the digital stage anew, so it takes the solver's settings as its own."""

    solver: Any
    _wrapped: ClassVar[tuple[str, ...]] = ("solver",)

    @property
    def power_constraint(self) -> str:
        """The solver's power constraint, which the digital stage keeps to."""
        return "subcarrier" if self.solver is None else traits_of(self.solver).budget.name

    @property
    def beam_codebooks(self) -> dict[str, Any]:
        """The solver's codebooks, if it has any."""
        return {} if self.solver is None else dict(traits_of(self.solver).codebooks)

    @property
    def backend(self) -> str:
        """The solver's backend, which holds for the estimator and the digital stage too."""
        return getattr(self.solver, "backend", "auto")


class EstimateAndSolve(_SolversSettings, PilotBeamformer):  # type: ignore[override]
    """A single-user solver's analog stages, designed on an estimate.

    The digital stages keep to the solver's ``power_constraint``.

    Args:
        sounding: The pilots, and the hardware at both ends.
        estimator: Such as ``SparseBayesian()``.
        solver: Any single-user hybrid beamformer for the same hardware.
    """

    def __init__(self, sounding: Sounding, estimator: nn.Module, solver: nn.Module) -> None:
        _check_solver(solver, multi_user=False)
        super().__init__(sounding, traits_of(solver).num_streams or 1)
        _check_hardware(solver, tx=self.tx, rx=self.rx)
        self.estimator, self.solver = estimator, solver

    def estimate_channel(self, measurements: Measurements) -> Tensor:
        """``(batch, subcarriers, rx, tx)`` in the channel's unit. The solver is given it without ``shrink``."""
        return self.estimator(measurements, one_receiver=True)

    def beams(self, measurements: Measurements, power: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | None]:
        design = self.solver(self.estimate_channel(measurements), power, noise)
        return _analog_precoder(self.solver, design), design.analog_combiner


class MultiUserEstimateAndSolve(_SolversSettings, MultiUserPilotBeamformer):  # type: ignore[override]
    """A multi-user solver's analog precoder, designed on an estimate.

    The digital stage keeps to the solver's ``power_constraint``, and to its limits on WMMSE's iterations.

    Args:
        sounding: The pilots, and the base station's hardware.
        estimator: Such as ``SparseBayesian()``.
        solver: Any multi-user hybrid beamformer for the same hardware. None gives each user one beam, with the phases
            of its estimate's leading eigenvector.
        digital: "rzf", "wmmse", "zf" or "mrt". It replaces the solver's own digital stage, with a warning if the
            solver was given another linear one.
    """

    def __init__(
        self, sounding: Sounding, estimator: nn.Module, solver: nn.Module | None = None, digital: str = "rzf"
    ) -> None:
        super().__init__(sounding, digital)
        if solver is not None:
            _check_solver(solver, multi_user=True)
            _check_hardware(solver, tx=self.tx)
            _warn_if_replaced(solver, digital)
        self.estimator, self.solver = estimator, solver

    def _digital_settings(self) -> dict[str, Any]:
        return super()._digital_settings() | ({} if self.solver is None else {**traits_of(self.solver).digital_options})

    def estimate_channel(self, measurements: Measurements) -> Tensor:
        """``(batch, subcarriers, users, tx)`` in the channel's unit. The beams are chosen on it without ``shrink``."""
        return self.estimator(measurements)

    def beams(self, measurements: Measurements, power: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
        estimate = self.estimate_channel(measurements)
        if self.solver is not None:
            return _analog_precoder(self.solver, self.solver(estimate, power, noise, weights))
        scaled = estimate * measurements.noise.rsqrt().to(estimate.dtype.to_real())[:, None, None, None]
        return project_analog(user_beams(scaled.transpose(1, 2), self.tx.rf_chains, weights), self.tx)


def _check_solver(solver: nn.Module, multi_user: bool) -> None:
    name = type(solver).__name__
    if not isinstance(solver, nn.Module):
        raise TypeError(f"solver must be a beamformer, got {name}")
    if (traits := traits_of(solver)).kind == "multi-user-mimo":
        raise ValueError(f"pilots are for one user or for single-antenna users, and {name} is {traits.kind}")
    if any(isinstance(member, Maximize) for member in solver.modules()):
        raise ValueError("pilots replace the solver's digital stage, so they cannot keep to the objective of Maximize")
    if traits.kind not in (None, "multi-user" if multi_user else "single-user"):
        other = "EstimateAndSolve" if multi_user else "MultiUserEstimateAndSolve"
        raise ValueError(f"{name} is {'single' if multi_user else 'multi'}-user, so it goes into {other}")
    if traits.needs_paths or traits.sounding is not None:
        raise ValueError(f"solver must design on a channel tensor, but {name} needs the true paths or pilots")


def _check_hardware(solver: nn.Module, **ends: Any) -> None:
    for end, frontend in ends.items():
        if (own := getattr(solver, end, frontend)) != frontend:
            raise ValueError(f"the solver has {end}={own}, but the sounding has {frontend}; both use one front end")


def _warn_if_replaced(solver: nn.Module, digital: str) -> None:
    """WMMSE is the solvers' default, so only another scheme shows a wish."""
    if isinstance(solver, MultiUserDigital) and solver.digital not in ("wmmse", digital):
        warnings.warn(
            f"the solver's digital={solver.digital!r} is replaced by digital={digital!r}; "
            f"give MultiUserEstimateAndSolve digital={solver.digital!r} to keep it",
            stacklevel=3,
        )


def _analog_precoder(solver: nn.Module, design: Design) -> Tensor:
    if design.analog_precoder is None:
        raise ValueError(
            f"solver must be hybrid, but {type(solver).__name__} has no analog precoder to set from the pilots"
        )
    return design.analog_precoder
