"""For comparison: two gateways on their own, behind a floating address of keepalived."""

import shlex

from cagw.lab.hosts.remote import StepError
from cagw.lab.steps import expectations
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import NODES, PORT, VARIABLES, World

# As quick as the pair's own heartbeat: VRRP gives a master up after three and a bit intervals.
_INTERVAL = 0.09
_CONFIGURATION = """
global_defs {{
    vrrp_version 3
}}
vrrp_instance gateway {{
    interface {device}
    state {state}
    virtual_router_id 51
    priority {priority}
    advert_int {interval:.2f}
    unicast_src_ip {own}
    unicast_peer {{
        {partner}
    }}
    virtual_ipaddress {{
        {address}/32
    }}
}}
"""
_IS_INSTALLED = "command -v keepalived || ! echo install keepalived >&2"
_KEEPALIVED = (
    "exec keepalived --dont-fork --log-console --no-syslog --vrrp --use-file $PWD/keepalived.conf "
    "--pid $PWD/keepalived.pid --vrrp_pid $PWD/vrrp.pid"
)
_GATEWAY = (
    "until ip -o address | grep -qF ' {address}/32 '; do sleep 0.01; done; "
    "exec {python} -m cagw.cli.cagw -sip {address} -sport {port} -cip {ioc}:{port}"
)


@step("plain gateways serve a client on ([0-9.]+), which keepalived moves")
def _keepalived(world: World, address: str) -> None:
    world.start_ioc("ioc")
    for node, partner, priority in ((*NODES, 200), (*NODES[::-1], 100)):
        remote = world.remote(node)
        remote.call("run", arguments=["sh", "-c", _IS_INSTALLED])
        text = _CONFIGURATION.format(
            device=world.hosts.devices[node, "public"],
            state="MASTER" if node == NODES[0] else "BACKUP",
            priority=priority,
            interval=_INTERVAL * world.patience,
            own=world.address(node, "public"),
            partner=world.address(partner, "public"),
            address=address,
        )
        remote.call("write", name="keepalived.conf", text=text)
        python, ioc = shlex.quote(remote.python), world.address("ioc", "plant")
        gateway = _GATEWAY.format(address=address, python=python, port=PORT, ioc=ioc)
        for name, command in (("keepalived", _KEEPALIVED), ("cagw", gateway)):
            remote.call("start", name=name, arguments=["sh", "-c", command], variables=VARIABLES)
        world.wait(lambda: _obstacle(world, address), None)
    world.roles, world.search_address = dict(zip(("master", "slave"), NODES, strict=True)), address
    world.start_client("client")
    expectations.data_flows(world, None)


def _obstacle(world: World, address: str) -> str | None:
    try:
        world.remote(NODES[0]).call("interface", address=address)
    except StepError as error:
        return str(error)
    return None
