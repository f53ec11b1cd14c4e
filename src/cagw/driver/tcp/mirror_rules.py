"""The nftables rules by which the kernel copies input to the partner before it acknowledges it.

One copy leaves by the network that the segment came from. It is then ahead of the acknowledgement
in the same queue, so a power cut cannot let only the acknowledgement out. Another takes the private
path, in case the first is lost. A copy keeps the addresses of its original, and only its hardware
address leads it to the partner. So it is marked, and the partner's rules drop it once `mirror.py`
has seen it.

The rules also shield an address towards the IOCs until its circuits have been rebuilt. Those have
no listener that could be made deaf, so the kernel's resets are dropped on their way out instead.

The table outlives a driver that is killed, because that is when it is needed.
"""

import contextlib
import logging
from collections.abc import Callable
from ipaddress import IPv4Address
from time import monotonic
from typing import NoReturn

import trio

from cagw.config import Host
from cagw.driver.builtin.addresses import AddressKeeper
from cagw.driver.builtin.execute import CommandError, execute, find_program
from cagw.driver.tcp.mirror import MARK, Mirror
from cagw.system.interfaces import interface_towards

log = logging.getLogger(__name__)

_NFT_SECONDS = 5.0
# Longer than a takeover goes on asking.
_SHIELD_SECONDS = 5.0
_LOOK_SECONDS = 1.0
# A reload of the host's firewall may flush every table.
_RENEW_SECONDS = 30.0
# Before conntrack, which must not take a copy for a segment of its own circuit.
_PRIORITY = -350
_LEAST_MBIT = 10
# Segments without data, the commonest first. As one set, these would crash `nft list` in nft 1.0.6.
_EMPTY = [f"tcp doff {it} ip length {20 + 4 * it}" for it in (8, 5, 6, 7, *range(9, 16))]
_UNDELIVERED = "icmp type destination-unreachable icmp code { host-unreachable, frag-needed }"
_COPY = f"ip ttl 1 tcp urgptr {MARK}"


class MirrorRules:
    def __init__(
        self, host: Host, port: int, keeper: AddressKeeper, partner_among_iocs: Callable[[], str]
    ) -> None:
        self._host = host
        self._port = port
        self._keeper = keeper
        self._partner_among_iocs = partner_among_iocs
        self._table = f"table ip cagw_mirror_{host.own.public.replace('.', '_')}_{port}"
        # Since when each address towards the IOCs has been on this host.
        self._held_since: dict[str, float] = {}

    async def run(self, mirror: Mirror) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._listen, mirror)
                await self._maintain()
        finally:
            with trio.CancelScope(shield=True), contextlib.suppress(CommandError):
                await self._run_nft(f"delete {self._table}")

    async def _listen(self, mirror: Mirror) -> None:
        with contextlib.suppress(PermissionError):  # which the keeper reports
            await mirror.run()

    async def _maintain(self) -> NoReturn:
        in_force, renew_at = "", 0.0
        while True:
            if (text := self._text()) != in_force or monotonic() > renew_at:
                in_force, renew_at = text, monotonic() + _RENEW_SECONDS
                self._keeper.warn("mirror", await self._apply(text))
                continue
            with trio.move_on_after(_LOOK_SECONDS):
                await self._keeper.await_change()

    async def _apply(self, text: str) -> str:
        try:
            await self._run_nft(f"add {self._table}\ndelete {self._table}\n{text}")
        except CommandError as error:
            log.warning("cannot set the rules of the mirror: %s", error)
            return (
                "its input is not copied to the partner, so a crash may cost circuits; "
                "install nftables, with the kernel's modules nft_dup_ipv4 and nft_fib_ipv4"
            )
        return ""

    async def _run_nft(self, text: str) -> None:
        await trio.to_thread.run_sync(execute, [find_program("nft") or "nft", text], _NFT_SECONDS)

    def _text(self) -> str:
        host, towards_iocs = self._host, list(self._host.ioc_service_addresses.values())
        services = _set(list(host.service_addresses.values()))
        floating = _set([*host.service_addresses.values(), *towards_iocs])
        rate = max(host.config.pair.journal_mbit, _LEAST_MBIT) * 125
        limited = f"limit rate {rate} kbytes/second burst {rate} kbytes"
        copies = self._dup(host.partner.public)
        incoming = [
            f"ip daddr != {floating} accept",
            "iif lo accept",
            "meta l4proto != tcp accept",
            f"{_COPY} drop",
            *(f"{each} accept" for each in _EMPTY),
            "fib daddr type != local accept",
            f"ip daddr {services} tcp dport {self._port} {limited} {copies}",
        ]
        outgoing = [
            "oif lo accept",
            f"ip daddr {floating} fib saddr type != local ip ttl set 1 tcp urgptr set {MARK}",
            # If a copy cannot be delivered, the kernel would tell the sender of the original.
            *(
                f"{_UNDELIVERED} @th,192,32 {_number(each)} drop"
                for each in (*host.service_addresses.values(), *towards_iocs)
            ),
        ]
        if towards_iocs:
            copies = self._dup(self._partner_among_iocs() or host.partner.public)
            incoming.append(f"ip daddr {_set(towards_iocs)} {limited} {copies}")
        if shielded := self._shielded(towards_iocs):
            outgoing.append(f"ip saddr {_set(shielded)} tcp flags == rst tcp window 0 drop")
        chains = "".join(
            f"chain {hook} {{ type filter hook {hook} priority {_PRIORITY}; "
            f"{'; '.join(rules)}; }}\n"
            for hook, rules in (("prerouting", incoming), ("output", outgoing))
        )
        return f"{self._table} {{\n{chains}}}"

    def _dup(self, first: str) -> str:
        """A router would send a copy back, so each goes only to a neighbour."""
        ways = dict.fromkeys([first, self._host.partner.private])
        near = [each for each in ways if interface_towards(each)] or [self._host.partner.public]
        return " ".join(f"dup to {each}" for each in near)

    def _shielded(self, addresses: list[str]) -> list[str]:
        now, since = monotonic(), self._held_since
        self._held_since = {it: since.get(it, now) for it in addresses if self._keeper.holds(it)}
        return [it for it in addresses if now < self._held_since.get(it, now) + _SHIELD_SECONDS]


def _set(addresses: list[str]) -> str:
    return f"{{ {', '.join(addresses)} }}"


def _number(address: str) -> int:
    return int(IPv4Address(address))
