"""The command line: arguments and messages only."""

INTERRUPTED = 130
"""The exit status after Ctrl-C."""
