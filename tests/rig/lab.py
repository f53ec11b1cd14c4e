"""Runs a scenario of the lab within the test's own process."""

from unittest import mock

from cagw.lab.hosts.hosts import Namespaces
from cagw.lab.scenarios.runner import run_once
from rig import forks

# These tests are about outcomes, on a machine that is busy with other tests.
PATIENCE = 6


class ForkedNamespaces(Namespaces):
    """Its agents are forks, and so are the programs that they start."""

    def open(self, on_line):
        with mock.patch("subprocess.Popen", forks.start):
            super().open(on_line)


def run_scenario(scenario, patience=PATIENCE):
    return run_once(scenario, ForkedNamespaces, patience, lambda step: None)
