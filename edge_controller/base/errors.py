"""The two ways a command ends badly. Each message names the cause and the fix."""


class InputError(Exception):
    """A file or an argument is wrong. Exit status 2."""


class RunError(Exception):
    """The input was fine, but the work could not be done. Exit status 1."""
