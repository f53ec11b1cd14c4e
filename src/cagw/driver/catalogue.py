"""Makes the drivers that a configuration names."""

import os
from dataclasses import replace
from importlib.metadata import entry_points

from cagw.ca.addresses import Address
from cagw.ca.environment import Environment
from cagw.config import Host
from cagw.config.schema import Commands, Hardware, Plugin, Signals, Table
from cagw.driver.builtin.commands import CommandDriver
from cagw.driver.builtin.firewall import FirewallDriver
from cagw.driver.builtin.signals import SignalDriver
from cagw.driver.interface import Context, Driver
from cagw.errors import UserError

ENTRY_POINTS = "cagw.drivers"


def firewall_of(host: Host) -> Driver | None:
    table = host.config.driver
    if table.firewall == "off":
        return None
    source = Address(host.own.public, table.port or host.gateway_port(Environment(os.environ)))
    return FirewallDriver(_context(host), table.firewall, source)


def make_driver(host: Host, name: str, table: Table) -> Driver:
    context = _context(host)
    if isinstance(table, Commands):
        return CommandDriver(context, name, table)
    if isinstance(table, Signals):
        return SignalDriver(context, table)
    if isinstance(table, Hardware):
        # Imported here so that a node without sensors does not keep psutil in its memory.
        from cagw.driver.builtin.hardware import HardwareDriver

        return HardwareDriver(context, table)
    assert isinstance(table, Plugin)
    return _load(f"{host.path}: {name}", table, replace(context, options=table.options))


def _load(place: str, table: Plugin, context: Context) -> Driver:
    installed = entry_points(group=ENTRY_POINTS)
    if table.use not in installed.names:
        raise UserError(
            f"{place}.use: no installed package offers the driver {table.use!r}; "
            f"install it, or choose from: {', '.join(sorted(installed.names)) or 'none'}"
        )
    try:
        driver = installed[table.use].load()(context)
    except Exception as error:
        raise UserError(f"{place}: {table.use} failed with {error!r}; check its options") from None
    if not isinstance(driver, Driver):
        raise UserError(f"{place}.use: {table.use} is not a subclass of cagw.driver.Driver")
    driver.timeout = table.timeout or driver.timeout
    driver.status_interval = table.status_interval or driver.status_interval
    return driver


def _context(host: Host) -> Context:
    addresses = host.own.public, host.partner.public, host.partner.private
    return Context(host.name, *addresses, host.folder, host.run_dir)
