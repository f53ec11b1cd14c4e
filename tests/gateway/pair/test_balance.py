from cagw.gateway.pair.balance import Balancer

CLIENT = ("127.0.0.1", 40000)


def test_a_repeat_is_not_sent_to_a_partner_that_has_since_failed_nor_back_to_it():
    balancer = Balancer("alternate", first=True)
    balancer.names_partner(CLIENT, 1, b"pv", True, 0)
    answers = [
        balancer.names_partner(CLIENT, 2, b"pv", fit, 0) for fit in (True, True, False, True)
    ]
    assert answers == [True, True, False, False]


def test_both_nodes_send_a_pv_to_the_same_node_and_pvs_spread_evenly():
    def choices(first):
        balancer = Balancer("pv", first)
        return [balancer.names_partner(CLIENT, n, b"pv%d" % n, True, 0) for n in range(1000)]

    assert choices(True) == [not choice for choice in choices(False)]
    assert 450 < sum(choices(True)) < 550
