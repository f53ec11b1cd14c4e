"""Says whether a new configuration changes what two nodes must agree on to work together."""

import sys
import tomllib
from pathlib import Path


def addressing(path):
    tables = tomllib.loads(path.read_text(encoding="utf-8-sig", errors="replace"))
    keys = ("public", "private", "service")
    nodes = {name: [node.get(key) for key in keys] for name, node in tables["nodes"].items()}
    pair, gateway = tables["pair"], tables.get("gateway", {})
    return nodes, pair["key_file"], pair.get("heartbeat_port", 5164), gateway.get("sport", 5064)


old, new = map(Path, sys.argv[1:])
print("changes" if old.exists() and addressing(old) != addressing(new) else "stays")
