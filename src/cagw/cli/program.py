"""The options of a whole program: its version, and completion for the shell."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cagw.cli.parser import Parser


def add_program_options(parser: Parser, whole: Callable[[], Parser] | None = None) -> None:
    """`whole` makes a parser that has the subcommands too, if this one lacks them."""

    class Version(argparse.Action):
        def __call__(self, *_arguments: Any, **_keywords: Any) -> None:
            from importlib.metadata import version

            print(parser.prog, version("cagw"))
            parser.exit()

    class Completion(argparse.Action):
        def __call__(self, _parser: Any, _found: Any, shell: Any, _flag: Any = None) -> None:
            print(_script(whole() if whole else parser, shell))
            parser.exit()

    parser.add_argument("--version", action=Version, nargs=0, help="show the release")
    text = "print a script that completes this command in that shell"
    parser.add_argument("--completion", action=Completion, choices=("bash", "zsh"), help=text)


def _script(parser: Parser, shell: str) -> str:
    import shtab

    for action in _all_actions(parser):
        if action.type is Path or action.metavar == "FILE":
            action.complete = shtab.FILE  # type: ignore[attr-defined]
    return shtab.complete(parser, shell)


def _all_actions(parser: argparse.ArgumentParser) -> Iterator[argparse.Action]:
    for action in parser._actions:
        yield action
        for command in action.choices.values() if isinstance(action.choices, dict) else ():
            if isinstance(command, argparse.ArgumentParser):
                yield from _all_actions(command)
