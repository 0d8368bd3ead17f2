"""The errors that boundfit raises on purpose."""


class InputError(ValueError):
    """A problem, a data file or an option is wrong. The message names the cause and the place."""


class TooLargeError(InputError):
    """The work asked for would not fit in memory. The message gives its size and what to change."""


class DenominatorError(InputError):
    """A denominator could not be proved to stay away from zero."""


class BlankColumnError(InputError):
    """A column that is needed holds no values."""
