"""The relay gives the same bytes whether it is compiled or not, and with or without shortcuts."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PLAIN = {"CAGW_PLAIN_PYTHON": "1"}


def start(variables, *flags):
    return subprocess.Popen(
        [sys.executable, "-m", "fuzz.transcripts", *flags],
        cwd=Path(__file__).parents[2],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        text=True,
    )


@pytest.mark.timeout(400)
def test_every_peer_gets_the_same_bytes_in_every_form(compiled):
    processes = [start(PLAIN, "--no-shortcuts"), start(PLAIN), start({})]
    ordinary, plain, built = (each.communicate()[0].splitlines() for each in processes)
    assert [each.returncode for each in processes] == [0, 0, 0]
    assert (plain[0], built[0]) == ("plain Python", "compiled")
    assert len(set(ordinary)) > 50
    assert plain[1:] == ordinary[1:]
    assert built[1:] == ordinary[1:]


@pytest.mark.parametrize("form", ["compiled", "plain Python"])
def test_a_gateway_says_which_form_it_runs(site, ioc, compiled, form):
    gateway = site.gateway(ioc, variables={"CAGW_PLAIN_PYTHON": None if form == "compiled" else 1})
    assert gateway.process.lines_with(f"the relay is {form}")
    assert site.searcher(gateway).find("x").server == gateway.address
    client = site.connect(gateway)
    number = client.subscribe(pv := client.open("x"))
    client.answer(number)
    client.write(pv, 8)
    assert client.answer(number).number == 8
