"""The drivers that come with the package.

`firewall.py` is the fence: it keeps a rule that stops search replies from leaving a node that is
not the master. `addresses.py` holds the service addresses, with a lifetime that the kernel ends by
itself if this process dies. `commands.py` runs a site's own commands, `signals.py` signals another
process, and `hardware.py` watches the host's sensors.

Each must cope with whatever a crashed process has left behind. The firewall and the addresses are
therefore brought into line with what is wanted again and again, which also undoes a change that
something else has made. Read `commands.py` first, as the simplest complete driver.
"""
