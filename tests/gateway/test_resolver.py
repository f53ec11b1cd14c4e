import socket

import pytest
import trio

from cagw.ca.addresses import Address
from cagw.errors import UserError
from cagw.gateway.resolver import REFRESH_SECONDS, AddressList


class NameService(dict):
    async def getaddrinfo(self, host, *_):
        if (address := self.get(host.decode())) == "hang":
            await trio.sleep_forever()
        if address is None:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", (address, 0))]


@pytest.fixture
async def names():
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


async def test_a_host_to_ignore_must_resolve_at_the_start(names):
    with pytest.raises(UserError, match="-signore: cannot resolve 'gone'"):
        await AddressList("-signore", [Address("gone", 5064)]).require_all()


async def test_a_name_that_moves_to_the_address_of_another_is_noticed(
    names, nursery, autojump_clock
):
    names.update(a="127.0.0.2", b="127.0.0.3", c="127.0.0.2")
    changes = []
    addresses = AddressList("policy", [Address(host, 0) for host in "abc"])
    nursery.start_soon(addresses.run)
    await trio.sleep(1)
    names["c"], addresses.on_change = "127.0.0.3", lambda: changes.append(addresses.resolved["c"])
    await trio.sleep(REFRESH_SECONDS)
    assert changes == [["127.0.0.3"]]
