"""`cagw demo`."""

from cagw.cli.parser import Parser
from cagw.lab.demo import run_demo


def make_parser() -> Parser:
    parser = Parser(
        prog="cagw demo",
        description="Run a pair of gateways and an example IOC on loopback, without root.",
        epilog="example: cagw demo --stay",
    )
    parser.add_argument(
        "--stay", action="store_true", help="stay up afterwards for your own clients, until Ctrl-C"
    )
    return parser


def main(words: list[str]) -> None:
    run_demo(stay=make_parser().parse_args(words).stay)
