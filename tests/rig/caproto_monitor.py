"""Monitors the named PVs with caproto's threading client, and prints each value."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from rig.caproto_client import Context


def on_value(subscription, response):
    sys.stdout.write(f"value {subscription.pv.name} {response.data[0]}\n")
    sys.stdout.flush()


for pv in Context().get_pvs(*sys.argv[1:]):
    pv.subscribe().add_callback(on_value)
sys.stdin.read()
