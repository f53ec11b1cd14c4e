"""`cagw demo`."""

from cagw.cli.extras import require_extra
from cagw.cli.parser import Parser, within


def make_parser() -> Parser:
    parser = Parser(
        prog="cagw demo",
        description="Run a pair of gateways and an example IOC on loopback, without root.",
        epilog="example: cagw demo --stay",
    )
    parser.add_argument(
        "--stay", action="store_true", help="stay up afterwards for your own clients, until Ctrl-C"
    )
    text = "stretch all timeouts, on a machine that is slow or busy"
    parser.add_argument(
        "--patience", type=within(float, 1, 60), default=1.0, metavar="X", help=text
    )
    return parser


def main(words: list[str]) -> None:
    arguments = make_parser().parse_args(words)
    require_extra("demo", "demo")
    # Imported here so that --help and --completion work without caproto.
    from cagw.lab.demo.tour import run_demo

    run_demo(arguments.stay, arguments.patience)
