"""Several servers on one host, with one server port."""

import pytest

from rig import client as ca
from rig.processes import wait_until
from rig.records import DATABASE
from rig.scripted import Wiretap


@pytest.mark.parametrize("given", ["flag", "variable"])
def test_two_gateways_and_an_ioc_on_one_port_all_serve(site, ioc, given):
    port, wiretap = site.port(), site.keep(Wiretap(site.port()))
    flags = ["-sip", "127.0.0.1", "-cip", f"127.0.0.1:{ioc.port}"]
    variables = {"EPICS_CAS_BEACON_PORT": wiretap.port}
    if given == "flag":
        flags += ["-sport", port]
    else:
        variables["EPICS_CAS_SERVER_PORT"] = port
    site.cagw(*flags, "-prefix", "one", variables=variables)
    site.ioc(DATABASE, port=port)
    second = site.cagw(*flags, "-prefix", "two", variables=variables)
    searcher = site.searcher(("127.255.255.255", port))
    one, two = (searcher.find(f"{it}:heartbeat").server for it in ("one", "two"))
    assert one == ("127.0.0.1", port) != two
    assert second.lines_with(f"another server has TCP port {port}, so this one takes {two[1]};")
    assert [site.connect(each).get("ao") for each in (one, two)] == [3.25, 3.25]
    wait_until(lambda: {it.count for _, it in wiretap.messages(ca.BEACON)} == {port, two[1]})


def test_a_port_in_the_interface_variable_is_only_that_of_the_circuits(site, ioc):
    udp, tcp = site.port(), site.port()
    variables = {"EPICS_CAS_SERVER_PORT": udp, "EPICS_CAS_INTF_ADDR_LIST": f"127.0.0.1:{tcp}"}
    site.cagw("-cip", f"127.0.0.1:{ioc.port}", variables=variables)
    assert site.searcher(("127.0.0.1", udp)).find("ao").server == ("127.0.0.1", tcp)
