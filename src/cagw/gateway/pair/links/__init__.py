"""The worker's connections to its partner's worker and to `rmt-driver`.

Each worker listens on one TCP port (`partner_port.py`). The first frame of a call says whether it
carries the journal or a move. Every frame is signed with the pair's key and numbered, so none can
be forged, replayed or reordered (`partner_link.py`). Frames are not encrypted.

The worker has no privileges. To capture, rebuild or probe a socket it asks `rmt-driver` over a Unix
socket, and passes the socket as a descriptor (`driver_link.py`).
"""
