"""The package's own error and warning."""


class InputError(ValueError):
    """The user's files or arguments are at fault; the message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A fit ran, but something limits how far its numbers can be trusted."""
