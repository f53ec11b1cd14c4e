"""The CA client that talks to IOCs.

A name becomes a connected PV in this order:

1. `pv_table.py` makes a `Pv` when somebody first wants the name, and remembers who waits for it.
2. `search_queue.py` decides when to search for it, and `searcher.py` sends the search.
3. A reply names an IOC. `iocs.py` finds or opens the circuit, and the `Pv` creates its channel.
4. The IOC confirms the channel, and the table tells those who wait.

An event then takes the shortcut in `relay/shortcuts.py`, straight into each client's output. An
unusual event, such as a large array, goes through `ioc.py` and `subscription.py` instead.

Every client shares the circuits to an IOC, which has three consequences:

- A circuit hands out all of its ids itself, and never sends one that a client chose.
- Only requests that have been checked may be sent, because an IOC drops the circuit over a bad one.
- Traffic that could hold up a whole circuit takes another one, which is called a `Lane`.

This folder does not know what a client is. A PV has users (`PvUser`) and a subscription has sinks
(`Sink`), and `downstream/channel.py` implements both.
"""
