"""Faults that the user can mend. Their text is shown as it is, with no traceback."""


class ConfigError(ValueError):
    """Bad usage or configuration: exit status 2."""


class RunError(Exception):
    """The work could not be done: exit status 1."""
