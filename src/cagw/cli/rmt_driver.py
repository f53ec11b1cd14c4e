"""The `rmt-driver` command."""

import signal
from functools import partial

from cagw.cli.console import reporting
from cagw.cli.daemon import run_daemon
from cagw.cli.parser import Parser, load_host
from cagw.cli.program import add_program_options
from cagw.driver.daemon import drive


def main() -> None:
    parser = Parser(
        prog="rmt-driver",
        description="Keep the firewall rule, the service addresses and the site's commands\n"
        "in line with the node's role. It needs CAP_NET_ADMIN and CAP_NET_RAW.",
        epilog="example: rmt-driver --config /etc/cagw/pair.toml --node a",
    )
    parser.add_pair_options()
    add_program_options(parser)
    # SIGHUP reloads the other daemons, so it must not kill this one. A handler is used, because
    # the site's commands would inherit SIG_IGN.
    signal.signal(signal.SIGHUP, lambda number, frame: None)
    with reporting(parser.prog):
        run_daemon(parser.prog, partial(drive, load_host(parser.parse_args())))


if __name__ == "__main__":
    main()
