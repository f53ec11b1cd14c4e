from cagw.system.interfaces import interfaces


def test_each_kind_of_address_is_listed_with_the_way_to_reach_its_neighbours(network):
    network.add_host("alone", plant="198.18.1.11")
    for words in (
        "address add 198.18.2.11/24 dev plant label plant:alias",
        "address add 198.18.3.11/24 brd 198.18.3.127 dev plant",
        "address add 198.18.4.11/32 dev plant",
        "address add 198.18.5.11 peer 198.18.5.12 dev plant",
        "address add 2001:db8::11/64 dev plant",
    ):
        network.ip("alone", words)
    with network.inside("alone"):
        found = {it.address: (it.device, str(it.network), it.everyone) for it in interfaces()}
    assert found == {
        "127.0.0.1": ("lo", "127.0.0.0/8", "127.0.0.1"),
        "198.18.1.11": ("plant", "198.18.1.0/24", "198.18.1.255"),
        "198.18.2.11": ("plant", "198.18.2.0/24", "198.18.2.255"),
        "198.18.3.11": ("plant", "198.18.3.0/24", "198.18.3.127"),
        "198.18.4.11": ("plant", "198.18.4.11/32", None),
        "198.18.5.11": ("plant", "198.18.5.11/32", "198.18.5.12"),
    }
