"""The steps that set a scene, and those that bring a fault.

A step that returns a host is timed from the moment at which that host's agent acted.
"""

import itertools
import os
import random
import shlex
import signal
import time
import tomllib
from ipaddress import ip_network

from cagw.lab.hosts.loopback import DAEMONS
from cagw.lab.hosts.remote import SkippedError, StepError
from cagw.lab.steps import expectations
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import HEARTBEAT_PORT, NODES, SENSOR, World

_HEARTBEATS = f"udp dport {HEARTBEAT_PORT}"
_EVERY = "every daemon"
_OTHER_PYTHON = "CAGW_OTHER_PYTHON"
_BURN = "while True: pass"


def _chance(percent: str) -> str:
    share = round(float(percent) * 100)
    return f"numgen random mod 10000 {f'< {share}' if share < 10000 else '<= 9999'}"


@step("the configuration also has:BLOCK")
def _configuration(world: World, text: str) -> None:
    try:
        world.extra_configuration.append(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise StepError(f"the lines after it are not TOML: {error}") from None


@step("each node has a temperature sensor at NUMBER degrees")
def _sensor(world: World, degrees: str) -> None:
    world.has_sensor = True
    for node in NODES:
        world.remote(node).call("write", name=f"{SENSOR}/name", text="lab")
        _temperature(world, node, degrees)


@step("the service addresses are ([0-9.]+) and ([0-9.]+)")
def service_addresses(world: World, *addresses: str) -> None:
    world.service_addresses = dict(zip(NODES, addresses, strict=True))
    nodes = {node: {"service": address} for node, address in world.service_addresses.items()}
    world.extra_configuration.append({"nodes": nodes})


@step("the addresses towards the IOCs are ([0-9.]+) and ([0-9.]+)")
def _ioc_service_addresses(world: World, *addresses: str) -> None:
    nodes = {node: {"ioc_service": it} for node, it in zip(NODES, addresses, strict=True)}
    world.extra_configuration.append({"nodes": nodes})


@step("HOST runs another release")
def _other_release(world: World, host: str) -> None:
    if not (python := os.environ.get(_OTHER_PYTHON)):
        raise SkippedError(f"it needs another release; set {_OTHER_PYTHON} to a Python that has it")
    world.pythons[world.resolve(host)] = python


@step("every cable carries NUMBER Mbit/s")
def _limit(world: World, megabits: str) -> None:
    world.namespaces("limits cables").limit(float(megabits))


@step("the switch loses NUMBER% of all packets")
def _lossy_switch(world: World, percent: str) -> None:
    """This is a property of the network, so healing does not end it."""
    rules = [f"{_chance(percent)} drop"] if float(percent) else []
    world.namespaces("has a switch").filter_on_switch("lossy", rules)


@step("HOST runs the IOC")
def _ioc(world: World, host: str) -> None:
    world.start_ioc(host)


@step("HOST monitors the PVs")
def _client(world: World, host: str) -> None:
    world.start_client(world.resolve(host))


@step("the IOC has NUMBER more PVs, which change at (10|1) Hz")
def _load_size(world: World, count: str, rate: str) -> None:
    world.load_size, world.load_period = int(float(count)), 1 / int(rate)


@step("HOST monitors NUMBER of those with (libca|caproto)(?: on NUMBER circuits)?(, and writes)?")
def _start_load(
    world: World, host: str, count: str, library: str, circuits: str | None, writes: str | None
) -> None:
    job = "writer" if writes else None
    world.start_load(host, library, int(float(circuits or 1)), int(float(count)), job)


@step("HOST routes between its networks")
def _router(world: World, host: str) -> None:
    router, layout = world.resolve(host), world.hosts.layout
    hosts = world.namespaces("changes routes")
    hosts.set_up(router, ["sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"])
    for name, addresses in layout.items():
        for near, far in itertools.permutations(layout[router], 2):
            if near in addresses and far not in addresses:
                subnet = ip_network(f"{layout[router][far]}/24", strict=False)
                hosts.set_up(name, f"ip route add {subnet} via {layout[router][near]}".split())


@step("both nodes start at once")
def start_nodes(world: World) -> str:
    world.configure()
    for node in NODES:
        world.start_daemons(node)
    return NODES[0]


@step("the pair serves a client")
def _everything(world: World) -> None:
    world.start_ioc("ioc")
    start_nodes(world)
    expectations.is_whole(world, None)
    world.roles = {world.status(node)["state"].lower(): node for node in NODES}
    world.start_client("client")
    expectations.data_flows(world, None)
    if world.service_addresses and world.setting("pair", "protect_circuits") is not False:
        expectations.protected(world, None)


@step("every processor of HOST is busy")
def _load(world: World, host: str) -> None:
    remote = world.remote(host)
    for number in range(remote.processors):
        arguments = [remote.python, "-c", _BURN]
        remote.call("start", name=f"burner {number}", arguments=arguments, variables={})


@step("HOST runs: TEXT")
def _command(world: World, host: str, command: str) -> str:
    world.remote(host).call("run", arguments=["sh", "-c", command])
    return host


@step("HOST starts WORD: TEXT")
def _background(world: World, host: str, name: str, command: str) -> str:
    world.remote(host).call("start", name=name, arguments=["sh", "-c", command], variables={})
    return host


@step("an operator orders (failover|pause|resume|reload|drain|undrain) on HOST")
def order(world: World, command: str, host: str) -> str:
    remote = world.remote(host)
    remote.call("ask_rmtd", node=remote.name, command=command)
    return host


@step("an operator drains and undrains the nodes in turn, NUMBER times")
def _drains(world: World, times: str) -> None:
    pauses = random.Random(0)
    for node in itertools.islice(itertools.cycle(NODES), int(float(times))):
        for command in ("drain", "undrain"):
            order(world, command, node)
            time.sleep(pauses.uniform(0.1, 0.5))


@step('each worker halts as it logs "TEXT"')
def _tripwire(world: World, text: str) -> None:
    world.halt_at = text


@step("a drain of HOST goes as far as that")
def _halted_drain(world: World, host: str) -> str:
    remote = world.remote(host)
    words = f"--config pair.toml --node {remote.name} drain"
    _background(
        world, host, "rmtctl", f"{shlex.quote(remote.python)} -m cagw.cli.rmtctl {words}; :"
    )
    world.wait(lambda: None if world.record.halted else "no worker has halted", None)
    return host


@step("a worker that has halted goes on")
def _go_on(world: World) -> None:
    for node in world.record.halted:
        if not world.remote(node).call("has_ended", name="cagw"):
            world.signal(node, ["cagw"], signal.SIGCONT)


@step("(cagw|rmtd|rmt-driver|every daemon) is stopped on HOST")
def _stop(world: World, which: str, host: str) -> str:
    remote, daemons = world.remote(host), [each for each in DAEMONS if which in (each, _EVERY)]
    remote.call("signal", names=daemons, number=signal.SIGTERM)
    moment = remote.acted_at

    def obstacle() -> str | None:
        running = [each for each in daemons if not remote.call("has_ended", name=each)]
        return f"{running[0]} is still running" if running else None

    world.wait(obstacle, None)
    remote.acted_at = moment
    return host


@step("every daemon is started on HOST")
def _start(world: World, host: str) -> str:
    world.start_daemons(host)
    return host


@step("WORD is (killed|frozen|thawed|started) on HOST")
def _process(world: World, process: str, verb: str, host: str) -> str:
    if verb != "started":
        numbers = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP, "thawed": signal.SIGCONT}
        world.signal(host, [process], numbers[verb])
    elif process == "ioc":
        world.start_ioc(host)
    elif process in DAEMONS:
        world.start_daemons(host, [process])
    else:
        raise StepError(f"only ioc, {', '.join(DAEMONS)} can be started by name")
    return host


@step("HOST (freezes|thaws)")
def _freeze(world: World, host: str, verb: str) -> str:
    world.signal(host, None, signal.SIGSTOP if verb == "freezes" else signal.SIGCONT)
    return host


@step("HOST loses power")
def power_loss(world: World, host: str) -> str:
    # Frozen first, which is instant, and unplugged before it dies, so that it closes no circuit.
    remote = world.remote(host)
    world.signal(host, None, signal.SIGSTOP)
    moment = remote.acted_at
    world.hosts.unplug(remote.name, *world.hosts.layout[remote.name])
    world.signal(host, None, signal.SIGKILL)
    remote.acted_at = moment
    return host


@step("HOST is switched on")
def power_on(world: World, host: str) -> str:
    remote = world.remote(host)
    if remote.name not in NODES:
        raise StepError("only a node can be switched on")
    world.hosts.boot(remote.name)
    # On a real host the run_dir is in memory.
    remote.call("run", arguments=["rm", "-rf", "run"])
    world.start_daemons(host)
    return host


@step("the nodes cannot (reach|hear) each other on public and private")
def split(world: World, verb: str) -> None:
    """Nodes that only cannot hear each other lose their heartbeats, and nothing else."""
    match = _HEARTBEATS if verb == "hear" else ""
    world.namespaces("splits a pair").split(NODES[0], NODES[1], ("public", "private"), match)


@step("HOST is (unplugged|cut off) from WORD")
def _link(world: World, host: str, verb: str, network: str) -> str:
    world.address(host, network)
    act = world.hosts.unplug if verb == "unplugged" else world.hosts.cut
    act(world.resolve(host), network)
    return host


@step("the packets to and from HOST on WORD are delayed by TIME")
def _delay(world: World, host: str, network: str, seconds: float) -> None:
    world.address(host, network)
    world.namespaces("delays packets").delay(world.resolve(host), network, seconds)


@step("the heartbeats (from|to and from) HOST are lost")
def _heartbeats(world: World, direction: str, host: str) -> str:
    incoming = _HEARTBEATS if direction != "from" else None
    world.hosts.drop(world.resolve(host), incoming, _HEARTBEATS)
    return host


@step("HOST loses NUMBER% of its (packets|heartbeats)")
def _loss(world: World, host: str, percent: str, what: str) -> str:
    match = f"{_HEARTBEATS if what == 'heartbeats' else ''} {_chance(percent)}"
    world.hosts.drop(world.resolve(host), match, match)
    return host


@step("the network heals")
def _heal(world: World) -> None:
    world.hosts.heal()


@step("the temperature of HOST goes to NUMBER degrees")
def _temperature(world: World, host: str, degrees: str) -> str:
    text = str(round(float(degrees) * 1000))
    world.remote(host).call("write", name=f"{SENSOR}/temp1_input", text=text)
    return host


@step("up to TIME pass(?:es)?")
def _random_pause(world: World, seconds: float) -> None:
    time.sleep(random.uniform(0, seconds))


@step("TIME pass(?:es)?")
def _pause(world: World, seconds: float) -> None:
    time.sleep(seconds)
