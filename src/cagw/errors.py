"""The error that a command reports to its user without a traceback."""


class UserError(Exception):
    """A fault that the user can mend. The text names the place, the cause and the remedy."""


class NotANodeError(UserError):
    """No node was named, and this host's name is not that of one."""
