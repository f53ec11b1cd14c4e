"""Starts the project's programs by forking a process that has already imported them.

Importing takes more CPU than most tests do otherwise. A fork is still a process of its own, in its
own session and namespace, and it runs the program's real `main`.

A program starts in the usual way if its environment would change what it imports, if another
command wraps it, or if the test asks for that with `cold=True`. The tests of `--version`, `-server`
and `-uid` do. What `cagw demo`, `cagw bench` and `cagw lab` start is never a fork either.

Run as a program, this is the process that forks. It ends when its socket closes.
"""

import contextlib
import ctypes
import gc
import importlib
import json
import os
import runpy
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

_COMMANDS = {
    "cagw": "cagw.cli.cagw",
    "rmtd": "cagw.cli.rmtd",
    "rmt-driver": "cagw.cli.rmt_driver",
    "rmtctl": "cagw.cli.rmtctl",
}
_IOC, _AGENT = "cagw.lab.hosts.real_ioc", "cagw.lab.hosts.agent"
_LAB_PROGRAMS = ["cagw.lab.clients.probe", "cagw.lab.clients.load", "cagw.lab.hosts.load_ioc"]
# What each server imports: its program, and what that program imports only when it needs it.
# A gateway on its own loads no pydantic, and the tests of its memory depend on that.
_IMPORTS = {
    "cagw": ["cagw.cli.cagw"],
    "cagw --config": [
        "cagw.cli.cagw",
        "cagw.config",
        "cagw.gateway.pair.membership",
        "cagw.gateway.pair.service_circuits",
    ],
    "rmtd": ["cagw.cli.rmtd"],
    "rmt-driver": [
        "cagw.cli.rmt_driver",
        "cagw.driver.builtin.addresses",
        "cagw.driver.tcp.circuits",
        "iptc",
    ],
    "rmtctl": ["cagw.cli.rmtctl", "cagw.config", "cagw.cli.doctor"],
    _IOC: [_IOC, "epicscorelibs.path"],
}
_IMPORTS[_AGENT] = [_AGENT, *_LAB_PROGRAMS, *(it for each in _IMPORTS.values() for it in each)]
# A fork obeys these variables of Python's. It cannot obey the others.
_OBEYED = ("PYTHONPATH", "PYTHONUNBUFFERED")
_UNSHARE = ["unshare", "--net"]
_PR_SET_CHILD_SUBREAPER = 36
_CLONE_NEWNS, _CLONE_NEWNET = 0x20000, 0x40000000
_MS_SLAVE_RECURSIVE, _MNT_DETACH = 0x84000, 2
_Popen = subprocess.Popen
_libc = ctypes.CDLL(None)
_one_at_a_time = threading.Lock()
_sockets, _servers = {}, []


def start(arguments, *, env=None, cwd=".", netns=None, cold=False, **options):
    """Stands in for `Popen`, and always makes a new session. Give all three standard streams."""
    arguments, env = list(map(str, arguments)), dict(os.environ) if env is None else env
    options["start_new_session"] = True
    is_apart = arguments[:2] == _UNSHARE
    argv = arguments[2:] if is_apart else arguments
    if argv[:2] == [sys.executable, "-m"]:
        argv = argv[2:]
        module = server = argv[0]
    else:
        module = _COMMANDS.get(name := Path(argv[0]).name) if _is_installed_here(argv[0]) else None
        server = module and ("cagw --config" if name == "cagw" and "--config" in argv else name)
    if cold or server not in (*_IMPORTS, *_sockets) or _changes_imports(env):
        prefix = ["ip", "netns", "exec", netns] if netns else []
        return _Popen(prefix + arguments, env=env, cwd=cwd, **options)
    order = {"module": module, "argv": argv, "env": env, "cwd": str(Path(cwd).absolute())}
    return _Fork(server, order | {"netns": netns, "is_apart": is_apart}, options)


def _is_installed_here(program):
    return Path(program).parent == Path(sys.executable).parent


def _changes_imports(env):
    early = [key for key in {*env, *os.environ} if key.startswith(("PYTHON", "CAGW_PLAIN"))]
    return any(env.get(key) != os.getenv(key) for key in early if key not in _OBEYED)


class _Fork(_Popen):
    def __init__(self, server, order, options):
        self._server, self._order = server, order
        super().__init__(order["argv"], **options)

    def _get_handles(self, *streams):
        self._handles = super()._get_handles(*streams)
        return self._handles

    def _execute_child(self, *_arguments):
        stdin, _, _, stdout, _, stderr = self._handles
        with _one_at_a_time:
            server = _socket_of(self._server)
            # The fork's parent ends at once, and so leaves it to this process to wait for.
            _libc.prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
            try:
                socket.send_fds(server, [json.dumps(self._order).encode()], [stdin, stdout, stderr])
                pid = server.recv(100)
                assert pid, f"the server for {self._server} has ended; check its list in _IMPORTS"
                self.pid, self._child_created = int(pid), True
            finally:
                _libc.prctl(_PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)
        self._close_pipe_fds(*self._handles)


def _socket_of(server):
    if server not in _sockets:
        _sockets[server], far = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with far:
            # `cagw check` and the doctor look for the command's name in its command line.
            arguments = [sys.executable, "-P", __file__, *server.split()]
            _servers.append(_Popen(arguments, stdin=far, stdout=subprocess.DEVNULL))
    return _sockets[server]


def _serve(sock):
    """Returns the order in each fork. The server itself never returns."""
    with sock:
        while True:
            order, streams, _, _ = socket.recv_fds(sock, 1 << 17, 3)
            if not order:
                os._exit(0)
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


def _give_agent_a_server():
    """A lab's agent can wait only for its own descendants, so its server is a fork of itself."""
    near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
    agent = os.getpid()
    if not os.fork():
        near.close()
        order = _serve(far)
        # The agent gets a new namespace whenever its host boots.
        with Path(f"/proc/{agent}/ns/net").open() as file:
            assert _libc.setns(file.fileno(), _CLONE_NEWNET) == 0
        _run(order)
    far.close()
    _sockets.update(dict.fromkeys([*_COMMANDS.values(), _IOC, *_LAB_PROGRAMS], near))
    subprocess.Popen = start


def _run(order):
    if order["netns"]:
        _enter(order["netns"])
    if order["is_apart"]:
        assert _libc.unshare(_CLONE_NEWNET) == 0
    os.chdir(order["cwd"])
    os.environ.clear()
    os.environ.update(order["env"])
    sys.argv = order["argv"]
    sys.path[:0] = filter(None, os.getenv("PYTHONPATH", "").split(":"))
    if os.getenv("PYTHONUNBUFFERED"):
        sys.stdout.reconfigure(line_buffering=True)
    if follower := sys.modules.get("cagw.rmt.ipc.follower"):
        follower.STARTED_NS = time.monotonic_ns()
    if order["module"] == _AGENT:
        _give_agent_a_server()
    # Only the program's own module is run anew, as `python -m` would run it.
    del sys.modules[order["module"]]
    runpy.run_module(order["module"], run_name="__main__")
    sys.exit()


def _main(server):
    for module in _IMPORTS[server]:
        if module.startswith("cagw"):
            importlib.import_module(module)
        else:
            with contextlib.suppress(Exception):  # the program itself says what is wrong with it
                importlib.import_module(module)
    # A fork that walked through these objects would have to copy all of their pages.
    gc.freeze()
    _run(_serve(socket.socket(fileno=os.dup(0))))


if __name__ == "__main__":
    _main(" ".join(sys.argv[1:]))
