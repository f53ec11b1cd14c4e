"""Reads, writes and monitors with the library that is named, and prints what it saw."""

import asyncio
import json
import queue
import sys
from pathlib import Path

PATIENCE = 20


def with_pyepics():
    import epicscorelibs.path.pyepics  # noqa: F401

    import epics  # isort: skip

    updates = queue.Queue()
    pv = epics.PV("x", callback=lambda value, **_: updates.put(value))
    first = updates.get(timeout=PATIENCE)
    pv.put(7, wait=True, timeout=PATIENCE)
    options = {"timeout": PATIENCE, "connection_timeout": PATIENCE}
    return {
        "updates": [first, updates.get(timeout=PATIENCE)],
        "enum": epics.caget("enum", as_string=True, **options),
        "array": list(epics.caget("array", **options)),
        "units": epics.get_pv("ao", connect=True, timeout=PATIENCE).get_ctrlvars()["units"],
        "long": epics.caget("longstring.VAL$", as_string=True, **options),
    }


def with_aioca():
    import aioca

    async def main():
        updates = asyncio.Queue()
        aioca.camonitor("x", updates.put_nowait, all_updates=True)
        first = await updates.get()
        await aioca.caput("x", 7, wait=True, timeout=PATIENCE)
        return {
            "updates": [first, await updates.get()],
            "enum": await aioca.caget("enum", datatype=str, timeout=PATIENCE),
            "array": list(await aioca.caget("array", timeout=PATIENCE)),
            "units": (await aioca.caget("ao", format=aioca.FORMAT_CTRL, timeout=PATIENCE)).units,
            "long": await aioca.caget("longstring.VAL$", timeout=PATIENCE),
        }

    return aioca.run(main())


def with_caproto():
    sys.path.append(str(Path(__file__).parents[1]))
    from caproto import ChannelType

    from rig.caproto_client import Context

    context = Context(timeout=PATIENCE)
    x, enum, array, ao, long = context.get_pvs("x", "enum", "array", "ao", "longstring.VAL$")
    updates = queue.Queue()

    def on_update(_subscription, response):
        updates.put(response.data[0])

    x.subscribe().add_callback(on_update)
    first = updates.get(timeout=PATIENCE)
    x.write([7], wait=True)
    return {
        "updates": [first, updates.get(timeout=PATIENCE)],
        "enum": enum.read(data_type=ChannelType.STRING).data[0].decode(),
        "array": list(array.read().data),
        "units": ao.read(data_type="control").metadata.units.decode(),
        "long": bytes(long.read().data).partition(b"\0")[0].decode(),
    }


print(json.dumps(globals()[f"with_{sys.argv[1]}"]()))
print("finished", flush=True)
