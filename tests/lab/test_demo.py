import re
import signal

import psutil

from rig.network import why_no_namespaces
from rig.processes import command, has_ended


def test_the_demo_shows_a_failover_and_a_killed_node_then_serves_the_users_client(site):
    demo = site.start("demo", [command("cagw"), "demo", "--stay", "--patience", 6])
    for step in (
        "is now master",
        "Disconnects so far: 0.",
        "A new client has both",
        "starts again",
        "This runs in namespaces",
    ):
        demo.wait_for(step, patience=60)
    for step in () if why_no_namespaces() else ("loses power", "1 circuit. Disconnects: 0."):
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
