"""The `cagw` command."""

import contextlib
import os
import resource
import sys
from functools import partial

import trio

from cagw.ca.environment import Environment
from cagw.cli import flags
from cagw.cli.common import Parser, Stopped, reporting, run_daemon
from cagw.gateway.settings import Settings, settle
from cagw.gateway.worker import serve


def main() -> None:
    words = sys.argv[1:]
    with reporting("cagw"):
        if words[:1] == ["demo"]:
            _demo(words[1:])
            return
        env = Environment(os.environ)
        settings = settle(flags.parse(words, env), env)
        _raise_descriptor_limit()
        run_daemon("cagw", partial(_serve_until, settings))


async def _serve_until(settings: Settings, stopped: Stopped) -> None:
    async with trio.open_nursery() as nursery:
        nursery.start_soon(serve, settings)
        await stopped()
        nursery.cancel_scope.cancel()


def _raise_descriptor_limit() -> None:
    """The usual soft limit, 1024, is for programs that use select()."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _demo(words: list[str]) -> None:
    parser = Parser(
        prog="cagw demo",
        description="Run a pair of gateways and an example IOC on loopback, without root.",
    )
    parser.add_argument(
        "--stay", action="store_true", help="stay up afterwards for your own clients, until Ctrl-C"
    )
    arguments = parser.parse_args(words)
    from cagw.lab.demo import run_demo

    run_demo(stay=arguments.stay)


if __name__ == "__main__":
    main()
