import socket

import pytest
import trio

from cagw.ca.addresses import Address
from cagw.gateway.net import nsswitch
from cagw.gateway.net.resolver import HASTE_SECONDS, REFRESH_SECONDS, AddressList, HostNames


class NameService(dict):
    lookups = 0

    async def getaddrinfo(self, host, *_):
        self.lookups += 1
        if (address := self.get(host.decode())) == "hang":
            await trio.sleep_forever()
        if address is None:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", (address, 0))]


@pytest.fixture
async def names(monkeypatch):
    monkeypatch.setattr(nsswitch, "may_hide_dns_failures", lambda: False)
    trio.socket.set_custom_hostname_resolver(service := NameService())
    return service


async def test_a_name_is_followed_as_it_appears_moves_and_fails(names, nursery, autojump_clock):
    names["stuck"] = "hang"
    addresses = AddressList("-cip", [Address(host, 5064) for host in ("stuck", "ioc", "127.0.0.9")])
    nursery.start_soon(addresses.run)
    for answer, used in [(None, None), ("127.0.0.2",) * 2, ("127.0.0.3",) * 2, (None, "127.0.0.3")]:
        names["ioc"] = answer
        await trio.sleep(REFRESH_SECONDS + 1)
        assert addresses.hosts == {"127.0.0.9", used} - {None}


async def test_a_first_lookup_warns_of_absent_and_silent_names_and_uses_the_rest(
    names, autojump_clock
):
    names.update(stuck="hang", here="127.0.0.2")
    addresses = AddressList("-signore", [Address(host, 1) for host in ("gone", "stuck", "here")])
    gone, stuck = await addresses.look_up()
    assert gone.startswith("-signore: cannot resolve 'gone': Name or service not known;")
    assert stuck.startswith("-signore: cannot resolve 'stuck': no answer in 5 s;")
    assert addresses.hosts == {"127.0.0.2"}


async def test_a_refresh_follows_a_move_at_once_and_many_cost_one_lookup_a_second(
    names, nursery, autojump_clock
):
    names["ioc"] = "127.0.0.2"
    addresses = AddressList("-cip", [Address("ioc", 5064)])
    nursery.start_soon(addresses.run)
    await trio.sleep(3)
    names["ioc"] = "127.0.0.3"
    addresses.refresh_soon()
    await trio.sleep(0.01)
    assert (addresses.hosts, names.lookups) == ({"127.0.0.3"}, 2)
    for _ in range(1000):
        addresses.refresh_soon()
        await trio.sleep(0.01)
    assert names.lookups == 12
    names["ioc"] = "127.0.0.4"  # DNS learns of a move only after the circuit was lost
    await trio.sleep(1.1)
    assert addresses.hosts == {"127.0.0.4"}
    await trio.sleep(HASTE_SECONDS)
    before = names.lookups
    await trio.sleep(2 * REFRESH_SECONDS)
    assert names.lookups == before + 2


async def test_a_name_that_moves_to_the_address_of_another_is_noticed(
    names, nursery, autojump_clock
):
    names.update(a="127.0.0.2", b="127.0.0.3", c="127.0.0.2")
    changes = []
    addresses = HostNames("policy", "abc")
    nursery.start_soon(addresses.run)
    await trio.sleep(1)
    names["c"], addresses.on_change = "127.0.0.3", lambda: changes.append(addresses.addresses["c"])
    await trio.sleep(REFRESH_SECONDS)
    assert changes == [["127.0.0.3"]]
