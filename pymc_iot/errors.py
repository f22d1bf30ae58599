"""The package's own error and warning."""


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
