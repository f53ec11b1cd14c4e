import os
import re
import signal

import psutil

from rig.processes import command, has_ended


def test_the_demo_shows_a_failover_and_a_power_cut_without_a_disconnect(site, namespaces):
    demo = site.start("demo", [command("cagw"), "demo", "--patience", 6])
    for step in (
        "is now master",
        "so far: 0.",
        "loses power",
        "1 circuit. Disconnects: 0.",
        "Done",
    ):
        demo.wait_for(step, patience=60)
    assert "disconnected" not in demo.log
    assert demo.popen.wait(20) == 0


def test_without_namespaces_the_demo_says_why_and_kills_a_node_then_serves_the_users_client(site):
    (refusal := site.folder / "unshare").write_text("#!/bin/sh\nexit 1\n")
    refusal.chmod(0o755)
    variables = {"PATH": f"{site.folder}:{os.environ['PATH']}"}
    demo = site.start("demo", [command("cagw"), "demo", "--stay", "--patience", 6], variables)
    for step in ("is now master", "cannot show that here", "A new client has both", "starts again"):
        demo.wait_for(step, patience=60)
    demo.wait_for("The logs are in")
    assert re.search(r"demo:counter \d+ +via [ab]", demo.log)
    variables = dict(re.findall(r"(EPICS_\w+)='([^']*)'", demo.log))
    site.client_script("libca_monitor.py", "demo:setpoint", variables=variables).wait_for(
        "setpoint 25"
    )
    children = psutil.Process(demo.popen.pid).children()
    assert len(children) == 7
    demo.popen.send_signal(signal.SIGINT)
    assert demo.popen.wait(20) == 0
    assert all(has_ended(child.pid) for child in children)
