"""The steps that have the switch lose one chosen packet."""

from cagw.lab.hosts.hosts import Namespaces
from cagw.lab.hosts.remote import StepError
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import HEARTBEAT_PORT, PORT, World

_TABLE = "table bridge cagw_lab_loss"
# For each kind of traffic, the nftables matches of which a packet has to meet one.
_KINDS = {
    "ARP": ["ether type arp"],
    "heartbeats": [f"udp dport {HEARTBEAT_PORT}"],
    "searches": [f"udp {end} {PORT}" for end in ("sport", "dport")],
    "circuits": [f"tcp {end} {PORT}" for end in ("sport", "dport")],
    "the journal": [f"tcp {end} {HEARTBEAT_PORT}" for end in ("sport", "dport")],
    "the move": [f"tcp {end} @calls" for end in ("sport", "dport")],
}
# A move shares its port with the journal, and is the only connection that opens there later.
_NOTE_CALLS = (
    f"tcp dport {HEARTBEAT_PORT} tcp flags & (syn | ack) == syn add @calls {{ tcp sport }}"
)


@step(f"the switch is to lose packet NUMBER of ({'|'.join(_KINDS)}) from HOST to HOST")
def _lose(world: World, number: str, kind: str, sender: str, receiver: str) -> None:
    """The packets are counted from this step on, and from 1."""
    switch = _switch(world)
    source, target = (", ".join(switch.ports(world.resolve(it))) for it in (sender, receiver))
    lane = f"iifname {{ {source} }} oifname {{ {target} }}"
    rules = "; ".join([_NOTE_CALLS, *(f"{lane} {match} goto chosen" for match in _KINDS[kind])])
    is_due = f"numgen inc mod {2**31} == {int(float(number)) - 1}"
    switch.run_on_switch(
        ["nft", "-f", "-"],
        f"add {_TABLE}\ndelete {_TABLE}\n{_TABLE} {{\n"
        "set calls { type inet_service; flags dynamic; }\n"
        f"chain chosen {{ {is_due} counter drop; }}\n"
        f"chain forward {{ type filter hook forward priority 0; {rules}; }}\n}}\n",
    )


@step("the switch has lost that packet within TIME")
def _has_lost(world: World, seconds: float) -> None:
    switch = _switch(world)

    def obstacle() -> str | None:
        try:
            switch.run_on_switch(["sh", "-c", f"nft list {_TABLE} | grep 'counter packets 1 '"])
        except StepError:
            return "no such packet has passed"
        return None

    world.wait(obstacle, seconds)


def _switch(world: World) -> Namespaces:
    return world.namespaces("loses single packets")
