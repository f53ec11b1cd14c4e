"""What users install runs away from the checkout. `scripts/test-deployment` runs it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rig.processes import wait_until

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(600)]

ROOT = Path(__file__).parents[2]
PYTHONS = os.environ.get("PYTHONS", "python3.11 python3.13").split()


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", folder, ROOT], check=True
    )
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("python", PYTHONS)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_runs_a_pair_and_with_its_extra_the_demo(site, ioc, wheel, python, source):
    assert shutil.which(python), f"{python} is not installed; name others in $PYTHONS"
    programs, config = site.folder / "venv/bin", site.folder / "pair.toml"
    site.environment.pop("PYTHONPATH", None)

    def run(program, *words):
        arguments = [programs / program, *words]
        done = subprocess.run(
            arguments, env=site.env(), cwd=site.folder, capture_output=True, text=True, check=False
        )
        return done.returncode, done.stdout + done.stderr

    subprocess.run([python, "-m", "venv", programs.parent], check=True)
    wanted = wheel if source == "wheel" else f"git+file://localhost{ROOT}"
    subprocess.run([programs / "pip", "install", "--quiet", wanted], check=True)
    assert run("python", "-c", "import cagw; print(cagw.__file__)")[1].startswith(str(site.folder))
    if source == "git":  # the wheel's relay fits only the Python that built it
        form = run("python", "-c", "from cagw.gateway.relay import RELAY; print(RELAY)")[1]
        assert form == "compiled\n"
    status, log = run("cagw", "demo")
    assert status == 1
    assert log.endswith("pip install '.[demo]'\n")

    nodes = ["--node", "a", "127.0.0.11", "127.0.1.11", "--node", "b", "127.0.0.12", "127.0.1.12"]
    assert (
        run("cagw", "init", "--config", config, "--iocs", f"127.0.0.1:{ioc.port}", *nodes)[0] == 0
    )
    text, port = config.read_text(), site.port()
    text = text.replace("# sport = 5064", f"sport = {port}")
    text = text.replace("# heartbeat_port = 5164", f"heartbeat_port = {site.port()}")
    for node in "ab":
        text = text.replace('# run_dir = "/run/cagw"', f'run_dir = "{node}"', 1)
    config.write_text(text + '[driver]\nfirewall = "off"\n')
    for node in "ab":
        for daemon in ("cagw", "rmtd", "rmt-driver"):
            site.start(daemon, [programs / daemon, "--config", config, "--node", node])
    rmtctl = "rmtctl", "--config", config, "--node", "a"
    wait_until(lambda: run(*rmtctl, "check")[0] == 0)
    assert [site.connect((f"127.0.0.{it}", port)).get("ao") for it in (11, 12)] == [3.25, 3.25]
    for word in ("failover", "doctor", "top"):
        status, log = run(*rmtctl, word)
        assert status == 0, log

    url = wheel.as_uri() if source == "wheel" else wanted
    subprocess.run([programs / "pip", "install", "--quiet", f"cagw[demo] @ {url}"], check=True)
    status, log = run("cagw", "demo")
    assert status == 0, log
