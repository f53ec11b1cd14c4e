"""`cagw check`. It takes the gateway's flags, and contacts no IOC."""

import sys

from cagw.cli import flags
from cagw.cli.parser import Parser
from cagw.policy import lint
from cagw.policy.engine import NO_ACCESS_FILE


def make_parser() -> Parser:
    parser = flags.make_parser(
        "cagw check",
        "Find mistakes in the pvlist and the access file that these flags would use.",
        "The exit status is 1 if they would stop a gateway from starting.\n\n"
        "example: cagw check --config /etc/cagw/pair.toml --strict",
    )
    parser.add_argument("--strict", action="store_true", help="exit with 1 for a warning too")
    return parser


def main(words: list[str]) -> None:
    arguments = flags.parse_words(make_parser(), words)
    policy, read_only = flags.policy_from(arguments)
    warnings = [f"{it.file}:{it.line}: warning: {it.text}" for it in lint.findings(policy)]
    if not (policy.access or read_only):
        warnings.append(f"warning: {NO_ACCESS_FILE}")
    files = " and ".join(each.file for each in (policy.pvlist, policy.access) if each)
    count = f"{len(warnings) or 'no'} warning{'' if len(warnings) == 1 else 's'}"
    print(*warnings, f"{files or 'no policy file was found'}: no errors, {count}", sep="\n")
    sys.exit(bool(warnings and arguments.strict))
