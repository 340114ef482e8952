"""A pytest plugin that fails a run in which a test was skipped for a reason that is not listed here."""

import re

import pytest

LISTED = [
    r"\S+\.\w+ is not available",  # other tools' channel files, which are too large to ship
    r"could not import '(sionna\.rt|deepmimo)'.*",  # the ray tracers
    r"(LaTeX|IEEEtran) is not installed",
    r"takes no tensor|has no front end|has one array size|needs fork, and CPU tensors",  # not for this beamformer
]


class Unlisted:
    def __init__(self, patterns):
        self.patterns, self.skips = patterns, {}

    def pytest_runtest_logreport(self, report):
        if report.skipped and not hasattr(report, "wasxfail"):
            reason = report.longrepr[2].removeprefix("Skipped: ")
            if not any(re.fullmatch(pattern, reason, re.DOTALL) for pattern in self.patterns):
                self.skips[report.nodeid] = reason

    pytest_collectreport = pytest_runtest_logreport

    def pytest_sessionfinish(self, session):
        if self.skips and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        for test, reason in self.skips.items():
            terminalreporter.write_line(f"FAILED {test}: tests/skips.py does not list the skip {reason!r}", red=True)


def pytest_addoption(parser):
    parser.addoption("--allow-skip", action="append", default=[], metavar="REASON", help="a further skip to accept")


def pytest_configure(config):
    config.pluginmanager.register(Unlisted([*LISTED, *map(re.escape, config.option.allow_skip)]))
