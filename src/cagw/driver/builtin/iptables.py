"""The DROP rule in the `RMT` chain, through python-iptables. Every call blocks.

Several gateways on a host share the chain. Each knows its own rules by their comment, those
from before a crash too, and touches no others.
"""

import ctypes
import fcntl
import functools
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cagw.ca.addresses import Address

CHAIN = "RMT"
# The lock of the iptables command. A commit replaces the whole table.
_LOCK = "/run/xtables.lock"
_IPT_SO_GET_INFO = 64
_INFO_BYTES = 84


class FirewallError(Exception):
    pass


class Iptables:
    """It touches only the rules whose comment is its `owner`, and keeps at most one of those."""

    def __init__(self, source: Address, owner: str) -> None:
        self._gateway = source
        self._owner = owner
        self._iptc: Any = None
        self._table: Any = None
        self._settled: tuple[bool, bytes] | None = None

    def set_blocked(self, blocked: bool) -> bool:
        """Bring the table into line. True if that changed it."""
        # python-iptables leaks a little with each rule that it reads, so it is asked only when
        # something has happened.
        if self._settled == (blocked, outline := _outline()):
            return False
        with self._editing() as table:
            changed = not table.is_chain(CHAIN)
            if changed:
                table.create_chain(CHAIN)
            # First, or an earlier ACCEPT would let the replies past.
            if [rule.target.name for rule in self._chain("OUTPUT").rules[:1]] != [CHAIN]:
                self._delete_jumps()
                jump = self._iptc.Rule()
                jump.create_target(CHAIN)
                self._chain("OUTPUT").insert_rule(jump)
                changed = True
            present = [self._address_of(rule) for rule in self._own_rules()]
            if present != ([self._gateway] if blocked else []):
                self._delete_own_rules()
                if blocked:
                    self._chain(CHAIN).append_rule(self._drop_rule())
                changed = True
        # After a change of its own the table is read once more: another's may have followed.
        self._settled = (blocked, outline) if outline and not changed else None
        return changed

    def remove(self) -> None:
        with self._editing() as table:
            if not table.is_chain(CHAIN):
                return
            self._delete_own_rules()
            if not self._chain(CHAIN).rules:
                self._delete_jumps()
                with suppress(self._iptc.IPTCError):  # another chain still jumps to it
                    table.delete_chain(CHAIN)

    @contextmanager
    def _editing(self) -> Iterator[Any]:
        try:
            iptc = _import_iptc()
        except ImportError:
            raise FirewallError(
                "python-iptables is not installed; install cagw with its [firewall] extra"
            ) from None
        except Exception as error:  # python-iptables raises several kinds when a library is missing
            raise FirewallError(f"python-iptables cannot load: {error}; install iptables") from None
        self._iptc = iptc
        try:
            with _xtables_lock():
                if self._table is None:
                    self._table = iptc.Table(iptc.Table.FILTER, autocommit=False)
                else:
                    self._table.refresh()
                yield self._table
                self._table.commit()
        except (iptc.IPTCError, iptc.XTablesError) as error:
            raise FirewallError(
                f"{error}; it needs CAP_NET_ADMIN, CAP_NET_RAW and the kernel's legacy tables"
            ) from None

    def _chain(self, name: str) -> Any:
        return self._iptc.Chain(self._table, name)

    def _delete_jumps(self) -> None:
        output = self._chain("OUTPUT")
        while jumps := [rule for rule in output.rules if rule.target.name == CHAIN]:
            output.delete_rule(jumps[0])

    def _own_rules(self) -> list[Any]:
        return [
            rule
            for rule in self._chain(CHAIN).rules
            if any(each.name == "comment" and each.comment == self._owner for each in rule.matches)
        ]

    def _delete_own_rules(self) -> None:
        while rules := self._own_rules():
            self._chain(CHAIN).delete_rule(rules[0])

    def _drop_rule(self) -> Any:
        rule = self._iptc.Rule()
        rule.protocol = "udp"
        rule.src = self._gateway.host
        rule.create_match("udp").sport = str(self._gateway.port)
        rule.create_match("comment").comment = self._owner
        rule.create_target("DROP")
        return rule

    @staticmethod
    def _address_of(rule: Any) -> Address:
        port = next((each.sport for each in rule.matches if each.name == "udp"), "")
        return Address(rule.src.partition("/")[0], int(port) if str(port).isdigit() else 0)


@functools.cache
def _import_iptc() -> Any:
    """python-iptables tries `distutils`, which brings in 11 MB of setuptools, but can do without.

    None in `sys.modules` is Python's way to say that a module is absent.
    """
    sys.modules.setdefault("distutils", None)  # type: ignore[arg-type]
    try:
        import iptc
    finally:
        if sys.modules.get("distutils") is None:
            sys.modules.pop("distutils", None)
    return iptc


def _outline() -> bytes:
    """The filter table's size, its number of rules and where each built-in chain lies."""
    info = ctypes.create_string_buffer(b"filter", _INFO_BYTES)
    size = ctypes.byref(ctypes.c_uint(_INFO_BYTES))
    with suppress(OSError), socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_RAW) as sock:
        getsockopt = ctypes.CDLL(None).getsockopt
        if getsockopt(sock.fileno(), socket.IPPROTO_IP, _IPT_SO_GET_INFO, info, size) == 0:
            return info.raw
    return b""


@contextmanager
def _xtables_lock() -> Iterator[None]:
    try:
        descriptor = os.open(_LOCK, os.O_RDONLY | os.O_CREAT, 0o600)
    except OSError:  # only root may open it
        yield
        return
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
