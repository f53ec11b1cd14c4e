import pytest

from cagw.lab.simulation.checker import BUGS, check_schedules
from cagw.rmt.core.machine import decide


@pytest.mark.parametrize("first", range(0, 2000, 500))
def test_never_two_masters_for_longer_than_a_lease_and_always_one_in_the_end(first):
    assert check_schedules(range(first, first + 500), decide) is None


@pytest.mark.parametrize(
    ("bug", "violation"),
    [
        ("master-never-yields", "two masters"),
        ("nobody-wins-a-tie", "0 masters"),
        ("handover-never-ends", "0 masters"),
    ],
)
def test_the_checker_catches_a_seeded_bug(bug, violation):
    without_arbiter = [seed for seed in range(400) if seed % 7 >= 3]
    assert violation in check_schedules(without_arbiter, BUGS[bug])[1]


def test_the_command_names_the_seed_that_fails(site):
    done = site.run("cagw", "lab", "simulate", "--bug", "master-never-yields")
    assert (done.returncode, done.stderr.startswith("cagw: seed ")) == (1, True)
