"""The pvlist, the access file and CALC. No I/O.

A client's access is decided in two steps. The pvlist (`pvlist.py`) says whether a name is served at
all, as which real PV, and in which access group. The access file (`access_file.py`) then gives that
group's rights to a user and host, perhaps depending on live PVs through a CALC expression.
`engine.py` joins the two, and is the only module that the relay needs to call.

The policy fails closed: a rule that cannot be judged grants nothing. Clients choose the names that
are matched, so patterns run in RE2, whose time and memory are bounded.

Read `engine.py` first. `lint.py` and `explanation.py` serve `cagw check` and `cagw explain`.
"""
