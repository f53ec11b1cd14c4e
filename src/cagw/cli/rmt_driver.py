"""The `rmt-driver` command."""

from functools import partial

from cagw.cli.common import Parser, load_host, reporting, run_daemon
from cagw.driver.daemon import drive


def main() -> None:
    parser = Parser(
        prog="rmt-driver",
        description="Keep the firewall rule and the site's commands in line with the node's role.",
    )
    parser.add_pair_options()
    with reporting(parser.prog):
        run_daemon(parser.prog, partial(drive, load_host(parser.parse_args())))


if __name__ == "__main__":
    main()
