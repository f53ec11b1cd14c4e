import json

import pytest

from cagw.driver.builtin.execute import CommandError, execute
from rig.pair import Pair
from rig.processes import has_ended, wait_until


def shell(script):
    return json.dumps(["sh", "-c", script])


def noting(name, pause=0):
    return f"""
[commands.{name}]
start = {shell(f"echo $CAGW_NODE start {name} >> diary")}
stop = {shell(f"sleep {pause}; echo $CAGW_NODE stop {name} >> diary")}
"""


def diary(site):
    path = site.folder / "diary"
    return path.read_text().splitlines() if path.exists() else []


def pair_with(site, tables):
    return Pair(site, f"127.0.0.1:{site.port()}", tables=tables).start()


def test_the_old_master_has_stopped_everything_before_the_new_one_starts(site):
    pair = pair_with(site, noting("one", pause=0.3) + noting("two")).settled()
    wait_until(lambda: "a start two" in diary(site))
    assert [line for line in diary(site) if line[0] == "a"] == [
        *("a stop two", "a stop one", "a start one", "a start two")
    ]
    (site.folder / "diary").unlink()
    assert pair.rmtctl("a", "failover").returncode == 0
    wait_until(lambda: len(diary(site)) == 4)
    assert diary(site) == ["a stop two", "a stop one", "b start one", "b start two"]
    assert pair.processes["b", "rmt-driver"].terminate() == 0
    assert [line for line in diary(site)[4:] if line[0] == "b"] == ["b stop two", "b stop one"]


def test_a_failing_status_command_hands_the_role_over_and_shows_why(site):
    status = shell('! cat "$CAGW_NODE.trouble" 2>/dev/null')
    pair = pair_with(site, f"[commands.pump]\nstatus = {status}\nstatus_interval = 0.05").settled()
    site.write("draft", "no\npressure\n").replace(site.folder / "a.trouble")
    fault = pair.await_state("b", "MASTER").partner.fault
    assert fault == r"commands.pump: status exited with 1: 'no\npressure'"
    (site.folder / "a.trouble").unlink()
    pair.settled("b", "a")
    assert pair.transitions("a") == ["MASTER", "MASTER_IO_FAIL", "SLAVE_IO_FAIL", "SLAVE"]


def test_a_start_command_that_hangs_is_killed_and_the_partner_takes_over(site):
    start = shell("test $CAGW_NODE = b || sleep 100")
    pair = pair_with(site, f"[commands.pump]\nstart = {start}\ntimeout = 2")
    fault = pair.await_state("b", "MASTER", "SLAVE_IO_FAIL").partner.fault
    assert fault == "commands.pump: start took over 2 s and was killed"


def test_a_driver_that_was_killed_stops_what_it_had_started(site):
    pair = pair_with(site, noting("one")).settled()
    wait_until(lambda: "a start one" in diary(site))
    pair.processes["a", "rmt-driver"].kill()
    pair.await_state("b", "MASTER")
    pair.start("a", ["rmt-driver"]).settled("b", "a")
    wait_until(lambda: diary(site).count("a stop one") == 2)


def test_arguments_never_meet_a_shell(tmp_path):
    execute(["touch", "$HOME; two words"], 20, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["$HOME; two words"]


def test_a_missing_program_is_named(tmp_path):
    with pytest.raises(CommandError, match=r"cannot run \./gone: No such file or directory"):
        execute(["./gone"], 20, tmp_path)


def test_a_timeout_kills_the_children_too(tmp_path):
    with pytest.raises(CommandError, match="took over 4 s"):
        execute(["sh", "-c", "sleep 100 & echo $! > pid; wait"], 4, tmp_path)
    child = int((tmp_path / "pid").read_text())
    wait_until(lambda: has_ended(child))


@pytest.mark.parametrize("daemon", ["rmtd", "rmt-driver"])
def test_a_daemon_that_is_stopped_keeps_the_partner_waiting_for_the_stop_command(site, daemon):
    pair = pair_with(site, noting("one", pause=2.5)).settled()
    wait_until(lambda: "a start one" in diary(site))
    (site.folder / "diary").unlink()
    pair.processes["a", daemon].terminate()
    wait_until(lambda: len(diary(site)) == 2)
    assert diary(site) == ["a stop one", "b start one"]


def test_a_master_without_its_essential_service_gives_way_to_a_degraded_partner(site):
    tables = "".join(
        f"[commands.{name}]\nstatus = {shell(f'test ! -e $CAGW_NODE.{name}')}\n"
        f"status_interval = 0.05\nessential = {essential}\n"
        for name, essential in (("service", "true"), ("backup", "false"))
    )
    pair = pair_with(site, tables).settled()
    (site.folder / "b.backup").touch()
    pair.await_state("a", "MASTER", "SLAVE_IO_FAIL")
    (site.folder / "a.service").touch()
    assert pair.await_state("b", "MASTER_IO_FAIL").partner.health == "down"


@pytest.mark.parametrize("node", ["a", "b"])
def test_a_failover_in_which_stop_fails_says_so(site, node):
    commands = f"start = {shell('touch on')}\nstop = {shell('test ! -e stuck')}"
    pair = pair_with(site, f"[commands.pump]\n{commands}").settled()
    wait_until((site.folder / "on").exists)
    (site.folder / "stuck").touch()
    done = pair.rmtctl(node, "failover")
    assert done.returncode == 1
    assert "b is now master, but the old master may not have stopped: commands.pump" in done.stderr
