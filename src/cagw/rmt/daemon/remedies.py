"""What an operator should do about each alarm, for `rmtctl` to show under it.

The remedy is no part of the alarm's own text, for two reasons. Sites match that text in their
monitoring and their lab scenarios, so it must not change. And all the alarms share one status PV,
which has little room.
"""

import re

from cagw.config import Host
from cagw.rmt.core.placement import RETRY_SECONDS
from cagw.rmt.ipc.messages import Status

_STOP_A_NODE = "stop one node now with `systemctl stop cagw-node@{gateway}.target`"
_DOCTOR = "run `rmtctl doctor` on both hosts"

# The first pattern that matches the start of an alarm gives its remedy.
_OF_ALARMS = {
    "split brain": _STOP_A_NODE + ", then repair the heartbeats",
    r"no heartbeat on the (?P<path>\w+) path": (
        "check the {path} network between the hosts, and that UDP port {port} is open on both"
    ),
    r"arbiter: this node serves nothing, because \S+ holds": (
        "that node serves; repair the heartbeats, and this one rejoins by itself"
    ),
    "arbiter: this node serves nothing": (
        "restore etcd or the partner; only if {partner} is certainly off, "
        "remove [arbiter] here and restart rmtd"
    ),
    "arbiter: it cannot be used": (
        "repair it soon, or the loss of one node stops the other; `rmtctl doctor` tries each member"
    ),
    "fence:": "run the command by hand as the user of rmtd, knowing that it switches {partner} off",
    "the partner does not hear": "open UDP port {port} on {partner}",
    "the partner's heartbeats have a bad": (
        "stop one node, copy the other's {key} to it, and start it again"
    ),
    "the partner is not fit": "run `rmtctl status` on {partner}, and repair what it shows",
    "the nodes differ in": (
        "copy the correct file to the other host, and run `rmtctl reload` there; "
        "it says if a restart is needed"
    ),
    r"the service address of \S+ is on no node": "its clients hang; {revive}",
    r"the service address of \S+ is on \S+ and": "if this lasts, " + _STOP_A_NODE,
    r"the service address of (?P<home>\S+) is on": (
        "it returns by itself once {home} is healthy and not drained"
    ),
    r"the service address of \S+ cannot be moved": (
        f"remove that obstacle; the move is tried again every {RETRY_SECONDS:g} s"
    ),
    "this node is drained": "run `rmtctl undrain` here when the work is finished",
    "the partner is drained": "run `rmtctl undrain` on {partner} when the work is finished",
    "automatic failover is paused": "run `rmtctl resume` when the work is finished",
    "the role has moved lately": "`rmtctl events` shows which fault keeps coming and going",
    "worker: it is not running": (
        "run `systemctl start cagw@{gateway}`; `journalctl -u cagw@{gateway}` says why it ended"
    ),
    "worker: it (has not answered|answers no)": (
        "it is hung or overloaded; look at `rmtctl top` and `journalctl -u cagw@{gateway}`"
    ),
    "worker: reload failed": (
        "the old policy is still in force; correct that line, and run `rmtctl reload`"
    ),
    "worker: .*cannot resolve": "repair DNS, or correct that name and run `rmtctl reload`",
    "worker: its circuits are unprotected": (
        "a crash would now disconnect clients; check that TCP port {port} is open between the hosts"
    ),
    "worker: IOC .* takes no writes": "let that IOC admit both ioc_service addresses",
    "addresses: its input is not copied": "install nftables; the driver's log has the error",
    "addresses: no interface is on the subnet": "check that cable, and the key ioc_service",
    "rmt-driver: it is stopping": "wait until it has stopped, and then start it again",
    "(rmt-driver|addresses):": (
        "run `systemctl restart rmt-driver@{gateway}`; if the alarm stays, run `rmtctl doctor`"
    ),
    "firewall:": "`rmtctl doctor` says what is missing",
    r"witnesses\.\w+: .* on either node": "check that the witness is up and does not hide its port",
}
# By the first word of a driver's name.
_OF_DRIVERS = {
    "link": "check that cable and the port at its other end",
    "witnesses": "check that network, and that the witness is up and does not hide its port",
    "hardware": "attend to the host's hardware, or change the limit",
    "commands": "run that command by hand, as the user of rmt-driver",
}


def remedy_for_alarm(alarm: str, status: Status, host: Host) -> str:
    """It is empty if another alarm names the cause, or if this release does not know the alarm."""
    partner, gateway = status.partner.node, host.path.stem
    if alarm.startswith("no heartbeat") and not status.is_partner_heard:
        if status.partner.bad_signature:
            return ""
        if status.split_brain:
            return _DOCTOR
        return (
            f"check that {partner} is up and runs rmtd; if both nodes say MASTER, "
            + _STOP_A_NODE.format(gateway=gateway)
        )
    for pattern, remedy in _OF_ALARMS.items():
        if found := re.match(pattern, alarm):
            return remedy.format(
                partner=partner,
                gateway=gateway,
                port=host.config.pair.heartbeat_port,
                key=host.config.pair.key_file,
                revive="run `rmtctl resume`" if status.paused else _DOCTOR,
                **found.groupdict(),
            )
    driver = alarm.partition(": ")[0]
    return remedy_for_driver(driver, host) if driver in status.drivers else ""


def remedy_for_split_brain(host: Host) -> str:
    return _OF_ALARMS["split brain"].format(gateway=host.path.stem)


def remedy_for_driver(name: str, host: Host) -> str:
    unit = f"{'cagw' if name == 'worker' else 'rmt-driver'}@{host.path.stem}"
    return _OF_DRIVERS.get(name.partition(".")[0], f"journalctl -u {unit} says more")
