from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cagw.rmt.core.machine import (
    SERVING,
    STANDING_BY,
    Health,
    Own,
    Partner,
    State,
    decide,
    refuse_failover,
)

healths, terms = st.sampled_from(Health), st.integers(0, 3)
flags = dict.fromkeys(("first", "starting", "commanded", "handover_overdue"), st.booleans())
owns = st.builds(Own, state=st.sampled_from(State), health=healths, term=terms, **flags)
partners = st.builds(Partner, st.sampled_from(State), healths, terms, st.booleans(), st.booleans())


def settle(own, partner):
    for _ in State:
        decision = decide(own, partner)
        if decision.state is own.state:
            return own.state
        own = replace(own, state=decision.state, term=decision.term, commanded=False)
    raise AssertionError("it never comes to rest")


@settings(max_examples=1000)
@given(owns, st.none() | partners)
def test_every_decision_comes_to_rest_in_a_state_that_shows_the_health(own, partner):
    state = settle(own, partner)
    if state in SERVING + STANDING_BY:
        assert (state in (State.MASTER, State.SLAVE)) == (own.health is Health.FIT)


@given(owns.filter(lambda own: not own.starting))
def test_a_node_whose_partner_is_silent_serves_however_ill_it_is(own):
    assert settle(own, None) in SERVING


@given(owns, st.sampled_from(SERVING), healths, terms)
def test_a_node_never_takes_over_from_a_master_that_it_hears(own, state, health, term):
    if own.state not in SERVING:
        assert settle(own, Partner(state, health, term)) not in SERVING


@given(st.sampled_from([SERVING, STANDING_BY]), healths, healths, terms, terms)
def test_of_two_masters_or_two_slaves_exactly_one_serves(
    states, health_a, health_b, term_a, term_b
):
    def view(health, term):
        return states[health is not Health.FIT], health, term

    a, b = view(health_a, term_a), view(health_b, term_b)
    outcome = settle(Own(*a, first=True), Partner(*b)), settle(Own(*b, first=False), Partner(*a))
    assert sum(state in SERVING for state in outcome) == 1


@given(healths, healths)
def test_a_master_steps_down_only_for_a_healthier_partner(health, partner_health):
    partner = Partner(STANDING_BY[partner_health is not Health.FIT], partner_health, 1)
    state = settle(Own(State.MASTER, health, 1, first=False), partner)
    assert (state not in SERVING) == (partner_health > health)


def test_a_slave_waits_until_the_drivers_of_the_old_master_have_stopped():
    own, partner = Own(State.SLAVE, Health.FIT, 1, False), Partner(State.CMD_TO_FAIL, Health.FIT, 1)
    assert decide(own, replace(partner, running=True)).state is State.SLAVE
    assert decide(own, partner).state is State.MASTER


@pytest.mark.parametrize(
    ("own", "partner", "reason"),
    [
        (State.MASTER, None, "silent"),
        (State.MASTER, State.SLAVE_IO_FAIL, "the partner is SLAVE_IO_FAIL"),
        (State.MASTER, State.INITIAL, "the partner is INITIAL"),
        (State.SLAVE_IO_FAIL, State.MASTER, "this node is SLAVE_IO_FAIL"),
        (State.SLAVE, State.CMD_TO_FAIL, "under way"),
    ],
)
def test_a_failover_is_refused_with_the_reason(own, partner, reason):
    view = partner and Partner(partner, Health.FIT, 1)
    assert reason in refuse_failover(Own(own, Health.FIT, 1, True), view)
