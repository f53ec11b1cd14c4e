"""What the four commands share: options, signals, and how a failure is shown."""

import argparse
import gc
import logging
import shutil
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import trio

from cagw import logs, systemd
from cagw.errors import UserError

if TYPE_CHECKING:
    from cagw.config import Host

log = logging.getLogger(__name__)

Stopped = Callable[[], Awaitable[None]]


class Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **keywords
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help\n")

    def add_pair_options(self, default: object = None) -> None:
        self.add_argument(
            "--config",
            type=Path,
            default=default,
            metavar="FILE",
            help="the pair's configuration (default: /etc/cagw/pair.toml)",
        )
        self.add_argument(
            "--node",
            default=default,
            help="which node this is (default: $CAGW_NODE, or the host name)",
        )


def load_host(arguments: argparse.Namespace) -> "Host":
    # Imported here so that a gateway with flags alone does not wait for pydantic to load.
    from cagw import config

    return config.load(arguments.config or config.DEFAULT_PATH, arguments.node)


@contextmanager
def reporting(program: str) -> Iterator[None]:
    try:
        try:
            yield
        except* UserError as group:
            error: BaseException = group
            while isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            if systemd.is_journal(2):
                print(logs.for_journal(str(error), logging.ERROR), file=sys.stderr)
            else:
                for line in str(error).splitlines():
                    print(f"{program}: {line}", file=sys.stderr)
            sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)


def run_daemon(program: str, main: Callable[[Stopped], Awaitable[None]]) -> None:
    """`main` is given a function to call once it is ready, which returns on SIGTERM or SIGINT."""

    async def run() -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:

            async def stopped() -> None:
                systemd.notify("READY=1")
                log.info("stopping on %s", signal.Signals(await anext(signals)).name)
                systemd.notify("STOPPING=1")

            async with trio.open_nursery() as nursery:
                nursery.start_soon(systemd.feed_watchdog)
                await main(stopped)
                nursery.cancel_scope.cancel()

    logs.configure(program)
    # Otherwise every full collection walks through all that was imported.
    gc.freeze()
    try:
        trio.run(run)
    finally:
        logs.drain()


def show_progress(text: str, is_final: bool) -> None:
    """A terminal shows each step in one line that is rewritten. A log gets the outcomes."""
    if sys.stderr.isatty():
        shown = text + "\n" if is_final else text[: shutil.get_terminal_size().columns - 1]
        print(f"\r\x1b[K{shown}", end="", file=sys.stderr, flush=True)
    elif is_final:
        print(text, file=sys.stderr, flush=True)


def within(kind: Callable[[str], float], least: float, most: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= (value := kind(text)) <= most:
            raise argparse.ArgumentTypeError(f"{text} is out of range; give {least} to {most}")
        return value

    return number
