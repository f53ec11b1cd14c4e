"""The command-line parser of all four commands, and the options that they share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from cagw.config import Host


class Parser(argparse.ArgumentParser):
    """It takes no abbreviated option, and reports a mistake in one line, without the usage."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **keywords
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help\n")

    def add_pair_options(self, default: object = None, may_do_without: bool = False) -> None:
        usual = "none, or with --node " * may_do_without + "/etc/cagw/pair.toml"
        self.add_argument(
            "--config",
            type=Path,
            default=default,
            metavar="FILE",
            help=f"the pair's configuration (default: {usual})",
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


def within(kind: Callable[[str], float], least: float, most: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= (value := kind(text)) <= most:
            raise argparse.ArgumentTypeError(f"{text} is out of range; give {least} to {most}")
        return value

    return number
