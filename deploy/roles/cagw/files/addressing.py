"""Says whether a new configuration changes what two nodes must agree on to work together."""

import sys
from pathlib import Path

from cagw import config
from cagw.ca.environment import SERVER_PORT
from cagw.errors import UserError


def addressing(path):
    """None if that cannot be told. The order of the nodes decides ties."""
    try:
        content = config.read(path)
    except UserError:
        return None
    nodes = [(name, it.public, it.private, it.service) for name, it in content.nodes.items()]
    port = (content.gateway and content.gateway.sport) or SERVER_PORT
    return nodes, content.pair.key_file, content.pair.heartbeat_port, port


old, new = map(Path, sys.argv[1:])
print("changes" if old.exists() and addressing(old) != addressing(new) else "stays")
