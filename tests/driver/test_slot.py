import threading

import trio

from cagw.driver import Driver, Fault
from cagw.driver.slot import Slot


async def test_an_update_that_fails_after_the_partner_has_gone_is_no_fault(nursery):
    entered, may_fail, checked = threading.Event(), threading.Event(), threading.Event()
    is_stuck = False

    class Copying(Driver):
        status_interval = 0.01
        timeout = 20

        def get_update(self):
            if is_stuck:
                entered.set()
                may_fail.wait(20)
                raise Fault("the partner does not answer")

        def status(self):
            if may_fail.is_set():
                checked.set()

    slot = Slot("x", Copying(None), presumed_well=True)
    await slot.switch(False)
    await slot.follow_partner(True)
    is_stuck = True
    nursery.start_soon(slot.check)
    assert await trio.to_thread.run_sync(entered.wait, 20)
    await slot.follow_partner(False)
    may_fail.set()
    assert await trio.to_thread.run_sync(checked.wait, 20)
    assert slot.condition().faults == ()
