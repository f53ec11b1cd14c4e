"""The redundancy monitoring task: heartbeats, the state machine, orders to drivers."""
