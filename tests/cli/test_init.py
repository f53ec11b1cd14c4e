import stat
from pathlib import Path

import pytest

from cagw import config
from rig.processes import command

GW1 = ["--node", "gw1.example", "192.0.2.11", "203.0.113.1", "192.0.2.21"]
GW2 = ["--node", "gw2", "192.0.2.12", "203.0.113.2", "192.0.2.22"]


def test_it_writes_the_example_and_a_private_key_and_never_overwrites(site):
    path, key = site.folder / "new/pair.toml", site.folder / "new/pair.key"
    assert "put your own addresses" in site.run("cagw", "init", "--config", path).stdout
    assert path.read_text() == (Path(__file__).parents[2] / "config/pair.toml").read_text()
    first = config.load(path, "a").read_key()
    assert not key.stat().st_mode & stat.S_IRWXO
    path.write_text("mine")
    again = site.run("cagw", "init", "--config", path)
    assert (again.returncode, "exists already" in again.stderr, path.read_text()) == (
        1,
        True,
        "mine",
    )
    path.unlink()
    assert "kept" in site.run("cagw", "init", "--config", path).stdout
    assert key.read_bytes() == first


def test_a_second_gateway_gets_its_own_key_and_run_dir(site, monkeypatch):
    done = site.run("cagw", "init", "--config", "beam.toml", "--iocs", "ioc1", "ioc2:7", *GW1, *GW2)
    assert "cagw-node@beam.target" in done.stdout
    monkeypatch.setenv("CAGW_NODE", "gw2")
    host = config.load(site.folder / "beam.toml", None)
    assert (host.name, host.run_dir) == ("gw2", Path("/run/cagw/beam"))
    assert host.service_addresses == {"gw1.example": "192.0.2.21", "gw2": "192.0.2.22"}
    assert host.config.gateway.ioc_addresses == ["ioc1", "ioc2:7"]
    assert host.read_key() == (site.folder / "beam.key").read_bytes()


def test_rmtctl_means_the_node_that_the_units_do(site):
    site.run("cagw", "init", "--config", "beam.toml", *GW1, *GW2)
    (site.folder / "beam.env").write_text("CAGW_NODE=gw2\n")
    status = "rmtctl", "--config", "beam.toml", "status"
    assert "rmtd of node gw2 in" in site.run(*status).stderr
    assert "node gw1.example in" in site.run(*status, variables={"CAGW_NODE": "gw1.example"}).stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (GW1, "--node: give it twice"),
        ([*GW1, *GW2[:-1]], "gw2 has no service address"),
        (["--iocs", '"]\n[x'], "gateway.ioc_addresses"),
        (["--config", "."], "not the name of a .toml file"),
    ],
)
def test_a_mistake_writes_nothing(site, words, message):
    done = site.run("cagw", "init", "--config", "pair.toml", *words)
    assert (bool(done.returncode), message in done.stderr) == (True, True), done.stderr
    assert list(site.folder.iterdir()) == []


def with_own_etc(script):
    """A prefix that gives a command an empty /etc of its own, which `script` fills."""
    return ["unshare", "-m", "sh", "-ec", f'mount -t tmpfs none /etc; {script}; exec "$@"', "-"]


@pytest.mark.parametrize(("group", "is_asked"), [("cagw", False), ("other", True)])
def test_it_asks_for_a_chgrp_only_if_it_could_not_do_it(site, namespaces, group, is_asked):
    done = site.run("cagw", "init", prefix=with_own_etc(f"echo {group}:x:4242: > /etc/group"))
    assert (done.returncode, "chgrp cagw /etc/cagw/pair.key" in done.stdout) == (0, is_asked)
    assert "write /etc/cagw/gateway.access" in done.stdout


@pytest.mark.parametrize("has_pair", [True, False])
def test_a_single_gateway_warns_that_it_ignores_the_hosts_pair(site, namespaces, has_pair):
    prefix = with_own_etc(f"{command('cagw')} init" if has_pair else "true")
    flags = "-sip", "127.0.0.1", "-sport", site.port(), "-cip", f"127.0.0.1:{site.port()}"
    gateway = site.start("cagw", [*prefix, command("cagw"), *flags])
    gateway.wait_for("listening on")
    warning = "WARNING this is a single gateway, which ignores /etc/cagw/pair.toml"
    assert len(gateway.lines_with(warning)) == has_pair
