"""Checks that `rmt-driver` has its capabilities, and a way to keep the firewall rule."""

import importlib
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cagw.doctor.daemons import LiveNode
from cagw.doctor.finding import Finding, failed, ok, warning
from cagw.driver.builtin.execute import find_program

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}
# This file is there once the kernel has loaded the legacy tables, which their first use does.
_LEGACY_TABLES = Path("/proc/net/ip_tables_names")


def check(node: LiveNode) -> Iterator[Finding]:
    host, mode = node.host, node.host.config.driver.firewall
    if mode == "off" and not host.service_addresses:
        return
    if lacking := _lacking(node.driver_pid):
        remedy = (
            f"start it with rmt-driver@{host.path.stem}.service, "
            f"or else with the ambient capabilities {' and '.join(_CAPABILITIES)}"
        )
        yield failed("capabilities", f"rmt-driver lacks {' and '.join(lacking)}", remedy)
        return
    if node.driver_pid:
        yield ok("capabilities", f"rmt-driver has {' and '.join(_CAPABILITIES)}")
    if mode != "off":
        yield _check_firewall(node, mode)


def _lacking(pid: int | None) -> list[str]:
    with suppress(OSError):
        status = Path(f"/proc/{pid}/status").read_text(errors="replace")
        if found := re.search(r"^CapEff:\s*(\w+)", status, re.MULTILINE):
            return [name for name, bit in _CAPABILITIES.items() if not int(found[1], 16) >> bit & 1]
    return []


def _check_firewall(node: LiveNode, mode: str) -> Finding:
    obstacles = {
        "iptables": _why_no_legacy(),
        "nft": "" if find_program("nft") else "there is no nft command",
        "iptables-command": "" if find_program("iptables") else "there is no iptables command",
    }
    usable = [name for name, why in obstacles.items() if not why]
    # What the driver has found by trying counts for more.
    if node.status and (condition := node.status.drivers.get("firewall")):
        trouble = "; ".join((*condition.faults, *condition.warnings))
    elif mode == "auto":
        trouble = "" if usable else "; ".join(obstacles.values())
    else:
        trouble = obstacles[mode]
    if not trouble:
        way = f", by {usable[0]}, as {obstacles['iptables']}" if usable else ""
        aside = way if mode == "auto" and obstacles["iptables"] else ""
        return ok("firewall", f"a slave's search replies can be dropped{aside}")
    if mode in ("auto", "nft"):
        remedy = "install nftables" if obstacles["nft"] else "check that `nft list ruleset` works"
    else:
        remedy = "install nftables, and " * bool(obstacles["nft"]) + 'set driver.firewall = "nft"'
    verdict = warning if mode == "auto" else failed
    return verdict("firewall", trouble, f"{remedy}; then restart rmt-driver")


def _why_no_legacy() -> str:
    try:
        importlib.import_module("iptc")
    except ImportError:
        return "there is no legacy iptables: python-iptables is not installed"
    except Exception as error:  # python-iptables raises several kinds when a library is missing
        return f"there is no legacy iptables: python-iptables cannot load ({error})"
    return "" if _LEGACY_TABLES.exists() else "the kernel has not loaded the legacy iptables"
