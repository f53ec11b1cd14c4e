"""`cagw init`."""

from pathlib import Path

from cagw.cli.parser import Parser
from cagw.config import DEFAULT_PATH, starter

_EPILOG = """\
examples:
  cagw init                         with example addresses, to edit
  cagw init --iocs 198.51.100.255 \\
      --node gw1 192.0.2.11 203.0.113.1 192.0.2.21 \\
      --node gw2 192.0.2.12 203.0.113.2 192.0.2.22
  cagw init --config /etc/cagw/beamline.toml      a second gateway on the same hosts
"""


def make_parser() -> Parser:
    parser = Parser(
        prog="cagw init",
        usage="%(prog)s [--config FILE] [--iocs ADDRESS...] [--node NAME PUBLIC PRIVATE [SERVICE]]",
        description="Write a pair's configuration, with comments, and a key beside it.",
        epilog=_EPILOG,
    )
    add = parser.add_argument
    text = f"the file to write, which must not exist (default: {DEFAULT_PATH})"
    add("--config", type=Path, default=DEFAULT_PATH, metavar="FILE", help=text)
    add("--iocs", nargs="+", metavar="ADDRESS", help="where to search for IOCs")
    text = "twice: a host's name, then its public, private and service addresses"
    add("--node", nargs="+", action="append", metavar="WORD", help=text)
    return parser


def main(words: list[str]) -> None:
    parser = make_parser()
    arguments = parser.parse_args(words)
    path, given = arguments.config, arguments.node or []
    if given and (len(given) != 2 or any(len(each) not in (3, 4) for each in given)):
        parser.error("--node: give it twice, each time with NAME PUBLIC PRIVATE [SERVICE]")
    if given and given[0][0] == given[1][0]:
        parser.error("--node: the two have the same name; name each after its host")
    nodes = [starter.NodeAddresses(*each) for each in given] or starter.EXAMPLE_NODES
    is_new_key = starter.write_starter(path, nodes, arguments.iocs or starter.EXAMPLE_IOCS)
    key, flag = starter.key_path(path), "" if path == DEFAULT_PATH else f" --config {path}"
    sharing = (
        f"if the daemons will run as the user {starter.ACCOUNT}, as they do under systemd, "
        f"create that user and: chgrp {starter.ACCOUNT} {key}"
    )
    access = path.with_name("gateway.access")
    steps = [
        *([] if given and arguments.iocs else [f"put your own addresses in {path}"]),
        *([] if access.exists() else [f"write {access}, or every client may write"]),
        *([] if starter.is_shared_with_units(key) else [sharing]),
        "copy these files to the other host, with their owners and permissions",
        f"on each host: systemctl enable --now cagw-node@{path.stem}.target",
        f"on each host: rmtctl{flag} doctor",
    ]
    print(f"wrote {path}, and {'wrote' if is_new_key else 'kept'} {key}. Next:")
    print(*(f"  {number}. {step}" for number, step in enumerate(steps, 1)), sep="\n")
