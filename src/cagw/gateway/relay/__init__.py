"""The hot path: the code that runs for every pass, every update, and every plain read and write.

Cython compiles this folder when the package is built. Each module is ordinary Python, and the
`.pxd` file beside it gives the C types of its classes and variables. The same modules also run as
they stand, and `compiled.py` chooses between the two forms.

The folder has two kinds of code:

- Base classes hold the state that the hot path touches, as C fields. The folders above subclass
  them, and add everything that is rare. `passes.py` is the base of the pump, `framing.py` that of
  every stream, and `records.py` has those of channels, routes, requests and subscriptions.
- Shortcuts (`shortcuts.py` and `searches.py`) take the messages that need no decision straight from
  the input to the output. They make no Python object for an update or for a plain write.

These always hold:

- A shortcut does exactly what the ordinary path would do, to the same records. At the first message
  that is at all unusual it stops, before it has changed anything, and the ordinary path takes that
  message. So the rules live above this folder, and a shortcut only has to recognise its own case.
- Compiled code reads and writes a peer's bytes only through `octets.py`, which checks every bound.
- When a pass ends, all that it has produced for a peer is in that stream's output, as bytes.

Read `passes.py` first, and then `framing.py` and `shortcuts.py`.
"""

from cagw.gateway.relay.compiled import choose_form

RELAY = choose_form(__path__)
