"""The `rmtd` command."""

from functools import partial

from cagw.cli.console import reporting
from cagw.cli.daemon import run_daemon
from cagw.cli.parser import Parser, load_host
from cagw.cli.program import add_program_options
from cagw.rmt.daemon.main import supervise


def main() -> None:
    parser = Parser(
        prog="rmtd",
        description="Decide, with the partner, which node is master.",
        epilog="example: rmtd --config /etc/cagw/pair.toml --node a",
    )
    parser.add_pair_options()
    add_program_options(parser)
    with reporting(parser.prog):
        run_daemon(parser.prog, partial(supervise, load_host(parser.parse_args())))


if __name__ == "__main__":
    main()
