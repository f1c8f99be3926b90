"""The one error that a user can fix."""


class InputError(ValueError):
    """Bad data, file or option. The message names the cause and the fix; commands exit with 2."""
