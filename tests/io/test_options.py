"""Every way to read channels offers the options of the one record."""

import dataclasses
import inspect

import pytest

from tests.release import surface
from torchbf.io import ChannelReader, ReadingOptions, as_channel, load_channels, open_channels
from torchbf.io.options import OPTIONS
from torchbf.jobs.sources import ChannelFile


@pytest.mark.parametrize("function", [load_channels, open_channels, as_channel, ChannelReader, ChannelFile])
def test_signatures_follow_the_record(function):
    parameters = inspect.signature(function).parameters
    for field in dataclasses.fields(ReadingOptions):
        if (function, field.name) != (as_channel, "variable"):
            assert parameters[field.name].default in (field.default, inspect.Parameter.empty)


@pytest.mark.parametrize("command", ["solve", "score"])
def test_each_option_has_a_flag(command):
    assert {f"--{name.replace('_', '-')}" for name in OPTIONS} <= surface.flags()[command].keys()
