"""The drivers that come with the package.

`firewall.py` is the fence: it keeps a rule that stops search replies from leaving a node that is
not the master. `addresses.py` holds the service addresses, with a lifetime that the kernel ends by
itself if this process dies. `commands.py` runs a site's own commands, `signals.py` signals another
process, and `hardware.py` watches the host's sensors.
"""
