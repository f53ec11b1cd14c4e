"""The four commands: `cagw`, `rmtd`, `rmt-driver` and `rmtctl`.

This folder only reads command lines and prints results. The work is done in the folders below it.
Each command is the module of its name. Each subcommand of `cagw` is a module with `make_parser` and
`main`, and is listed in `cagw.py`.

Three rules hold for all of them:

- A fault that the user can repair is a `UserError`, whose text gives the place, the cause and the
  remedy. `console.reporting` prints it and exits with 1. Any traceback is a bug.
- A slow or optional package is imported only by the command that needs it, so that a restarted
  gateway is back quickly and a gateway host needs no package of the lab's.
- `cagw`, `cagw check` and `cagw explain` share one set of flags (`flags.py`), so a check reads
  exactly what a start would read. A flag overrides the configuration file.

Read `cagw.py` first for the gateway, or `rmtctl.py` for the operator's command, whose text is laid
out in `views.py`.
"""
