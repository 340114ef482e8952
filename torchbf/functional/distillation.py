"""How far one design is from another, whatever the phases and the order of their columns."""

from __future__ import annotations

from torch import Tensor

from torchbf.checks import check_shapes
from torchbf.design import Design
from torchbf.functional.linalg import orthonormal_basis
from torchbf.tensors import squared_magnitude


def subspace_distance(student: Tensor, teacher: Tensor) -> Tensor:
    """The share of the teacher's column space that the student's misses: ``(...)`` in ``[0, 1]``.

    A digital stage can undo any mixing of analog columns, so their span is all that matters. The matrices are
    ``(..., antennas, columns)``, with any numbers of columns. Differentiable in the student.
    """
    check_shapes(student=(student, "antennas columns"), teacher=(teacher, "antennas teacher_columns"))
    target = orthonormal_basis(teacher.detach().to(student))
    rank = squared_magnitude(target).sum((-2, -1)).round()
    return (rank - squared_magnitude(orthonormal_basis(student).mH @ target).sum((-2, -1))) / rank.clamp(min=1)


def design_distance(student: Design, teacher: Design) -> Tensor:
    """The mean :func:`subspace_distance` over the student's analog stages: ``(...)``.

    Where the teacher is fully digital, its beamformer on each subcarrier is the target. A fully digital student
    is compared by its precoder. Analog stages with delay lines are compared on each subcarrier.
    """
    ends = [
        (student.delayed_precoder, teacher.delayed_precoder, teacher.digital_precoder),
        (student.delayed_combiner, teacher.delayed_combiner, teacher.digital_combiner),
    ]
    distances = []
    for analog, target, digital_target in ends:
        target = digital_target if target is None else target
        if analog is not None and target is not None:
            distances.append(subspace_distance(analog, target).mean(-1))
    if not distances:
        return subspace_distance(student.precoder, teacher.precoder).mean(-1)
    return sum(distances[1:], distances[0]) / len(distances)
