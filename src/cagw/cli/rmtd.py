"""The `rmtd` command."""

from functools import partial

from cagw.cli.common import Parser, load_host, reporting, run_daemon
from cagw.rmt.daemon import supervise


def main() -> None:
    parser = Parser(prog="rmtd", description="Decide, with the partner, which node is master.")
    parser.add_pair_options()
    with reporting(parser.prog):
        run_daemon(parser.prog, partial(supervise, load_host(parser.parse_args())))


if __name__ == "__main__":
    main()
