"""Monitors the named PVs with caproto's threading client, and prints each value."""

import logging
import sys

from caproto.threading.client import Context


def on_value(subscription, response):
    sys.stdout.write(f"value {subscription.pv.name} {response.data[0]}\n")
    sys.stdout.flush()


# After a reset it reads its last input again, and logs a traceback.
logging.getLogger("caproto").setLevel(logging.CRITICAL)
for pv in Context().get_pvs(*sys.argv[1:]):
    pv.subscribe().add_callback(on_value)
sys.stdin.read()
