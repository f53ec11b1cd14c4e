"""Monitors the named PVs with libca, and prints each connection, disconnection and value."""

import sys

import epicscorelibs.path.pyepics  # noqa: F401

import epics  # isort: skip


def on_connection(pvname, conn, pv, **_):
    where = epics.ca.host_name(pv.chid) if conn else ""
    sys.stdout.write(f"{'up' if conn else 'down'} {pvname} {where}\n")
    sys.stdout.flush()


def on_value(pvname, value, **_):
    sys.stdout.write(f"value {pvname} {value}\n")
    sys.stdout.flush()


def on_rights(read, write, pv):
    sys.stdout.write(f"rights {pv.pvname} {read} {write}\n")
    sys.stdout.flush()


callbacks = {"connection_callback": on_connection, "access_callback": on_rights}
pvs = [epics.PV(name, on_value, **callbacks) for name in sys.argv[1:]]
sys.stdin.read()
