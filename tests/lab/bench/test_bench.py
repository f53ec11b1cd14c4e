import json
import shlex

from rig.processes import command


def test_every_subject_is_measured_on_real_updates(site, needs):
    needs("cc")
    subjects = "cagw", "direct", "pair", f"peer={shlex.quote(command('cagw'))}"
    result = site.run(
        "cagw", "bench", *subjects, "--only=fanout", "--size=0.01", "--seconds=1", "--json"
    )
    figures = json.loads(result.stdout)
    assert list(figures["fanout: delivered, %"]) == ["cagw", "direct", "pair", "peer"]
    assert list(figures["fanout: CPU per update, µs"]) == ["cagw", "pair", "peer"]
    assert all(0.05 < each < 5000 for each in figures["fanout: CPU per update, µs"].values())
    # At this size nobody is a slow client, so no subject has cause to leave an update out.
    assert min(figures["fanout: delivered, %"].values()) > 90


def test_every_other_workload_has_its_rows(site, needs):
    needs("cc")
    only = "--only=arrays,connect,roundtrip,searches,newnames"
    table = site.run("cagw", "bench", "cagw", only, "--size=0.01", "--seconds=0.3").stdout
    rows = dict(line.rsplit(None, 1) for line in table.splitlines()[1:])
    assert {title.partition(":")[0] for title in rows} == set(only[7:].split(","))
    # These bounds hold on any machine, and catch a wrong unit or a workload that did nothing.
    assert 10 < float(rows["connect: memory, MB"]) < 200
    assert float(rows["roundtrip: uncached read, µs"]) > 5
    assert float(rows["roundtrip: put-callback, µs"]) > 5


def test_chains_and_long_runs_and_scattered_updates_are_measured(site, needs):
    needs("cc")
    only = "--only=chain,pipelined,scattered"
    result = site.run("cagw", "bench", "cagw", only, "--size=0.02", "--seconds=1", "--json")
    figures = {title: row["cagw"] for title, row in json.loads(result.stdout).items()}
    assert len([title for title in figures if title.startswith("chain: through")]) == 4
    assert min(figures["pipelined: read, µs"], figures["pipelined: write, µs"]) > 0.05
    assert figures["scattered: delivered, %"] > 90


def test_a_gateway_and_a_pair_are_measured_at_rest(site, needs):
    needs("cc")
    result = site.run("cagw", "bench", "cagw", "pair", "--only=rest", "--seconds=0.5", "--json")
    figures = json.loads(result.stdout)
    for title in ("CPU, % of a core", "first answer, s"):
        assert list(figures[f"rest: {title}"]) == ["cagw", "pair"]
        assert all(each > 0 for each in figures[f"rest: {title}"].values())
    assert figures["rest: rmtctl status, s"]["pair"] > 0
    pss, rss = (figures[f"rest: rmtd and rmt-driver, MB of {it}"]["pair"] for it in ("PSS", "RSS"))
    assert 10 < pss < rss


def test_a_peer_that_does_not_start_is_named(site, needs):
    needs("cc")
    result = site.run("cagw", "bench", "peer=false", "--only=searches")
    assert result.returncode == 1
    assert "searches, peer: the gateway does not start" in result.stderr


def test_a_pair_with_service_addresses_is_measured_with_and_without_protection(
    site, needs, namespaces
):
    needs("cc")
    words = "protected", "unprotected", "--only=scattered", "--size=0.04", "--seconds=1"
    header, *lines = site.run("cagw", "bench", *words).stdout.splitlines()
    assert header.split() == ["protected", "unprotected", "protected/unprotected"]
    rows = {title: cells for title, *cells in (line.rsplit(None, 3) for line in lines)}
    busier, both = (rows[f"scattered: CPU per update{it}, µs"] for it in ("", " on both nodes"))
    assert all(0 < float(busier[column]) < float(both[column]) for column in (0, 1))
    assert rows["scattered: circuits protected, %"][1:] == ["-", "-"]
