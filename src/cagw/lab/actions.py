"""The steps that set a scene, and those that bring a fault. Those that return a host mark it."""

import signal
import time
import tomllib

from cagw.lab import expectations
from cagw.lab.loopback import DAEMONS
from cagw.lab.remote import StepError
from cagw.lab.vocabulary import step
from cagw.lab.world import HEARTBEAT_PORT, NODES, SENSOR, World

_HEARTBEATS = f"udp dport {HEARTBEAT_PORT}"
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
def _service(world: World, *addresses: str) -> None:
    world.service_addresses = dict(zip(NODES, addresses, strict=True))
    nodes = {node: {"service": address} for node, address in world.service_addresses.items()}
    world.extra_configuration.append({"nodes": nodes})


@step("HOST runs the IOC")
def _ioc(world: World, host: str) -> None:
    world.start_ioc(host)


@step("HOST monitors the PVs")
def _client(world: World, host: str) -> None:
    world.start_client(world.resolve(host))


@step("both nodes start at once")
def _nodes(world: World) -> str:
    world.configure()
    for node in NODES:
        world.start_daemons(node)
    return NODES[0]


@step("the pair serves a client")
def _everything(world: World) -> None:
    world.start_ioc("ioc")
    _nodes(world)
    expectations.is_whole(world, None)
    world.roles = {world.status(node)["state"].lower(): node for node in NODES}
    world.start_client("client")
    expectations.data_flows(world, None)


@step("every processor of HOST is busy")
def _load(world: World, host: str) -> None:
    remote = world.remote(host)
    for number in range(remote.processors):
        arguments = [remote.python, "-c", _BURN]
        remote.call("start", name=f"load{number}", arguments=arguments, variables={})


@step("HOST runs: TEXT")
def _command(world: World, host: str, command: str) -> str:
    world.remote(host).call("run", arguments=["sh", "-c", command])
    return host


@step("HOST starts WORD: TEXT")
def _background(world: World, host: str, name: str, command: str) -> str:
    world.remote(host).call("start", name=name, arguments=["sh", "-c", command], variables={})
    return host


@step("an operator orders (failover|pause|resume|reload) on HOST")
def _order(world: World, command: str, host: str) -> str:
    remote = world.remote(host)
    remote.call("ask_rmtd", node=remote.name, command=command)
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
def _power_loss(world: World, host: str) -> str:
    # Frozen first, which is instant, and unplugged before it dies, so that it closes no circuit.
    remote = world.remote(host)
    world.signal(host, None, signal.SIGSTOP)
    moment = remote.acted_at
    world.hosts.unplug(remote.name, *world.hosts.layout[remote.name])
    world.signal(host, None, signal.SIGKILL)
    remote.acted_at = moment
    return host


@step("HOST is (unplugged|cut off) from WORD")
def _link(world: World, host: str, verb: str, network: str) -> str:
    world.address(host, network)
    act = world.hosts.unplug if verb == "unplugged" else world.hosts.cut
    act(world.resolve(host), network)
    return host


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


@step("TIME pass(?:es)?")
def _pause(world: World, seconds: float) -> None:
    time.sleep(seconds)
