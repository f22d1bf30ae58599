"""The package's own error and warning."""

import contextlib
import warnings


class InputError(ValueError):
    """The user's files or arguments are at fault; the message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     iot.read_flows("absent.csv")
    ... except iot.InputError as error:
    ...     print("absent.csv" in str(error))
    True
    """


class FitWarning(UserWarning):
    """A fit ran, but something limits how far its numbers can be trusted.

    Examples
    --------
    To stop a script at any doubt about a fit:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=iot.FitWarning):
    ...     complete = iot.harmonise(idata)
    """


def warn(message: str) -> None:
    """Give a `FitWarning` at the line of the user's program that led to it."""
    ours = __file__.removesuffix("errors.py"), contextlib.__file__.removesuffix(".py")
    warnings.warn(message, FitWarning, skip_file_prefixes=ours)
