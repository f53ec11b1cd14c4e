"""Starts a pair's daemons and `rmtctl` by forking a process that has already imported them.

A pair's six processes take three seconds of CPU to import their modules, which is more than most
tests take otherwise. A fork is still a process of its own, in its own session and namespace, and it
runs the command's real `main`. The other commands, and the lab, start in the usual way.

Run as a program, this is the process that forks. It ends when its socket closes.
"""

import ctypes
import functools
import importlib
import json
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

_MAINS = {
    "cagw": "cagw.cli.cagw",
    "rmtd": "cagw.cli.rmtd",
    "rmt-driver": "cagw.cli.rmt_driver",
    "rmtctl": "cagw.cli.rmtctl",
}
# The commands import these only when they need them.
_LATER = {
    "cagw": ["cagw.config", "cagw.gateway.worker", "cagw.gateway.pair.membership"],
    "rmtd": ["cagw.rmt.daemon.main"],
    "rmt-driver": ["cagw.driver.daemon"],
    "rmtctl": ["cagw.config", "cagw.rmt.ipc.queries"],
}
_PR_SET_CHILD_SUBREAPER = 36
_CLONE_NEWNS, _CLONE_NEWNET = 0x20000, 0x40000000
_MS_SLAVE_RECURSIVE, _MNT_DETACH = 0x84000, 2
_libc = ctypes.CDLL(None)
_one_at_a_time = threading.Lock()
_servers = []


def can_fork(arguments, env):
    """Not if the environment would change what Python imports."""
    early = [key for key in {*env, *os.environ} if key.startswith(("PYTHON", "CAGW_PLAIN"))]
    return Path(arguments[0]).name in _MAINS and all(env.get(it) == os.getenv(it) for it in early)


class Fork(subprocess.Popen):
    """Takes the arguments of `Popen`. All three of its standard streams must be given."""

    def __init__(self, arguments, *, env, cwd, netns=None, **streams):
        self._order = {"argv": arguments, "env": env, "cwd": str(cwd), "netns": netns}
        super().__init__(arguments, **streams)

    def _get_handles(self, *streams):
        self._handles = super()._get_handles(*streams)
        return self._handles

    def _execute_child(self, *_arguments):
        stdin, _, _, stdout, _, stderr = self._handles
        with _one_at_a_time:
            server = _server(Path(self.args[0]).name)
            # The fork's parent ends at once, and so leaves it to this process to wait for.
            _libc.prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
            try:
                socket.send_fds(server, [json.dumps(self._order).encode()], [stdin, stdout, stderr])
                self.pid, self._child_created = int(server.recv(100)), True
            finally:
                _libc.prctl(_PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)
        self._close_pipe_fds(*self._handles)


@functools.cache
def _server(name):
    near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with far:
        # Like the command's own, its command line has the command's name.
        arguments = [sys.executable, "-P", __file__, name]
        _servers.append(subprocess.Popen(arguments, stdin=far, stdout=subprocess.DEVNULL))
    return near


def _serve():
    """Returns the order in each fork, and None in the server when it is to end."""
    with socket.socket(fileno=os.dup(0)) as sock:
        while True:
            order, streams, _, _ = socket.recv_fds(sock, 1 << 17, 3)
            if not order:
                return None
            pid_source, pid_sink = os.pipe()
            if not (parent := os.fork()):
                if os.fork():
                    os._exit(0)
                os.setsid()
                for number, stream in enumerate(streams):
                    os.dup2(stream, number)
                os.write(pid_sink, b"%d" % os.getpid())
            else:
                os.waitpid(parent, 0)
                sock.send(os.read(pid_source, 100))
            for descriptor in (pid_source, pid_sink, *streams):
                os.close(descriptor)
            if not parent:
                return json.loads(order)


def _enter(netns):
    """As `ip netns exec` does."""
    with Path("/run/netns", netns).open() as file:
        assert _libc.setns(file.fileno(), _CLONE_NEWNET) == 0
    assert _libc.unshare(_CLONE_NEWNS) == 0
    assert _libc.mount(b"", b"/", b"none", _MS_SLAVE_RECURSIVE, None) == 0
    _libc.umount2(b"/sys", _MNT_DETACH)
    assert _libc.mount(netns.encode(), b"/sys", b"sysfs", 0, None) == 0


def _main(name):
    command, *_ = [importlib.import_module(each) for each in (_MAINS[name], *_LATER[name])]
    if order := _serve():
        if order["netns"]:
            _enter(order["netns"])
        os.chdir(order["cwd"])
        os.environ.clear()
        os.environ.update(order["env"])
        sys.argv = order["argv"]
        if follower := sys.modules.get("cagw.rmt.ipc.follower"):
            follower.STARTED_NS = time.monotonic_ns()
        sys.exit(command.main())


if __name__ == "__main__":
    _main(sys.argv[1])
