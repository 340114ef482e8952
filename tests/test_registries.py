"""A user's kind of link, power budget or wiring is added beside the built-in ones, and never replaces one."""

import numpy as np
import pytest

import torchbf
from tests.helpers import gaussian
from torchbf.budget import BUDGETS, PowerBudget
from torchbf.frontend import WIRINGS
from torchbf.kinds import KINDS
from torchbf.kinds.single_user import SingleUser

REGISTRIES = (KINDS, BUDGETS, WIRINGS)
CHANNEL = gaussian(2, 1, 1, 4)
CAPACITY = np.log2(1 + (abs(CHANNEL.numpy()) ** 2).sum((1, 2, 3)))


@pytest.fixture(autouse=True)
def before():
    saved = [dict(registry) for registry in REGISTRIES]
    yield saved
    for registry, entries in zip(REGISTRIES, saved, strict=True):
        registry.clear()
        registry.update(entries)


def halved_kind(title="Halved", **members):
    def user_rates(self, *arguments):
        return SingleUser.user_rates(self, *arguments) / 2

    return type(title, (SingleUser,), {"user_rates": user_rates, **members})()


def halved_budget(**members):
    def used(self, design, softness=0.0):
        return 2 * PowerBudget.used(self, design)

    return type("Halved", (PowerBudget,), {"used": used, "is_searched": True, **members})()


def one_antenna_each(connection):
    members = {"connection": connection, "spans": lambda self, antennas: [(0, 1)], "is_disjoint": False}
    return type("OneAntenna", (torchbf.hardware.Subarrays,), members)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (halved_kind, "Halved has name='single-user', and would replace SingleUser"),
        (lambda: halved_kind("SingleUser"), "would replace SingleUser"),
        (lambda: halved_kind(name="multi-user"), "would replace MultiUser"),
        (halved_budget, "Halved has name='subcarrier', and would replace PowerBudget"),
        (lambda: one_antenna_each("partial"), "would replace Subarrays .* attribute connection"),
    ],
)
def test_a_name_that_is_taken_is_refused(make, words, before):
    with pytest.raises(ValueError, match=words):
        make()
    assert [*REGISTRIES] == before


def test_a_second_instance_leaves_the_built_in_one_in_place(before):
    SingleUser(), PowerBudget()
    assert [*REGISTRIES] == before


def test_a_kind_with_a_name_of_its_own_stands_beside_the_built_in_one():
    design = torchbf.FullyDigital(1)(CHANNEL)
    halved_kind(name="halved")
    np.testing.assert_allclose(KINDS["halved"].rate(CHANNEL, design), CAPACITY / 2)
    np.testing.assert_allclose(KINDS["single-user"].rate(CHANNEL, design), CAPACITY)


def test_a_budget_with_a_name_of_its_own_is_kept_to():
    halved_budget(name="half")
    for name, power in (("half", 0.5), ("subcarrier", 1)):
        solver = torchbf.Maximize(
            torchbf.objectives.SumRate(), torchbf.FullyDigital(1), effort=0, power_constraint=name
        )
        np.testing.assert_allclose((abs(solver(CHANNEL).precoder.numpy()) ** 2).sum((1, 2, 3)), power)


def test_a_wiring_with_a_connection_of_its_own_is_used():
    one_antenna_each("first")
    design = torchbf.EigenPhase(1, torchbf.Frontend(1, "first"))(CHANNEL)
    expected = np.log2(1 + abs(CHANNEL.numpy()[:, 0, 0, 0]) ** 2)
    np.testing.assert_allclose(torchbf.spectral_efficiency(CHANNEL, design), expected)


def test_a_class_that_is_defined_again_replaces_only_itself():
    halved_kind(name="mine")
    assert halved_kind(name="mine") is KINDS["mine"]
    with pytest.raises(ValueError, match="Other has name='mine', and would replace Halved"):
        halved_kind("Other", name="mine")
