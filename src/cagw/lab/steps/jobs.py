"""The steps that start a scan, a feedback loop or a camera, with each kind of client.

Each job is a process of its own, and monitors ten scalars on the circuit that does the job.
"""

import os
from importlib import resources

from cagw.lab.clients.records import FRAME_BYTES
from cagw.lab.hosts.remote import Remote, SkippedError, StepError
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import PORT, VARIABLES, World

JAR_VARIABLE = "CAGW_JCA_JAR"
_JOB = "(scan|feedback loop|camera)"
_SCALARS = 10
_BUILD_LWIP = "cc -O2 -I/usr/include/lwip -o lwip_load lwip_load.c -llwip -lpthread"


@step(f"HOST runs a {_JOB} with (libca|caproto)")
def _python(world: World, host: str, job: str, library: str) -> None:
    world.start_load(host, library, 1, _SCALARS, job)


@step(f"HOST runs a {_JOB} with Java")
def _java(world: World, host: str, job: str) -> None:
    remote = world.remote(host)
    if not (jar := os.environ.get(JAR_VARIABLE)):
        raise SkippedError(
            f"it needs the Java client; set {JAR_VARIABLE} to the jar of org.epics:jca"
        )
    jar = os.path.abspath(jar)  # noqa: PTH100 (the jar may be on another host)
    if not _succeeds(remote, "test", "-r", jar):
        raise StepError(f"{JAR_VARIABLE}: {remote.name} cannot read {jar}")
    if not _succeeds(remote, "sh", "-c", "command -v javac"):
        raise SkippedError(f"it needs a JDK on {remote.name}; install default-jdk-headless")
    load = world.add_load(_SCALARS, job)
    _build(remote, "JavaLoad.java", "JavaLoad.class", ["javac", "-cp", jar, "JavaLoad.java"])
    options = ["-Djca.use_env=true", "-DCA_DISABLE_REPEATER=true", "-XX:+UseSerialGC"]
    arguments = ["java", *options, "-cp", f"{jar}:.", "JavaLoad", job, str(load.own)]
    variables = VARIABLES | world.searching(remote.name)
    variables["EPICS_CA_MAX_ARRAY_BYTES"] = str(2 * FRAME_BYTES)
    remote.call("start", name=load.name, arguments=arguments, variables=variables)


@step(f"a device at ([0-9.]+) runs a {_JOB} with lwIP")
def _lwip(world: World, address: str, job: str) -> None:
    """The device is plugged straight into the clients' network, so no Linux stack is in its way."""
    hosts = world.namespaces("runs lwIP")
    needs = "command -v cc && test -r /usr/include/lwip/lwipopts.h -a -w /dev/net/tun"
    if not _succeeds(hosts.switch, "sh", "-c", needs):
        raise SkippedError("it needs gcc, liblwip-dev, and the right to open /dev/net/tun")
    load = world.add_load(_SCALARS, job)
    _build(hosts.switch, "lwip_load.c", "lwip_load", _BUILD_LWIP.split())
    arguments = ["./lwip_load", hosts.add_tap("public"), address, str(PORT), job, str(load.own)]
    hosts.switch.call("start", name=load.name, arguments=arguments, variables={})


def _succeeds(remote: Remote, *arguments: str) -> bool:
    try:
        remote.call("run", arguments=arguments)
    except StepError:
        return False
    return True


def _build(remote: Remote, source: str, product: str, command: list[str]) -> None:
    if not _succeeds(remote, "test", "-e", product):
        text = resources.files("cagw.lab.clients").joinpath(source).read_text()
        remote.call("write", name=source, text=text)
        remote.call("run", arguments=command)
