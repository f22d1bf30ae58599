"""Wording shared by the readers' errors and notes."""

import logging
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from pymc_iot.errors import InputError

_LONGEST_QUOTE = 70

logger = logging.getLogger(__name__)


@dataclass
class Source:
    """The file being read, and all that has been set aside or decided about it."""

    name: str
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def error(self, problem: str, at: str = "") -> InputError:
        return InputError(f"{self.name}{', ' if at else ''}{at}: {problem}")

    def log(self) -> None:
        """Show the notes, where the user has no table to read them from."""
        for note in self.notes:
            level = logging.WARNING if note.startswith(("Set aside", "Rows are")) else logging.INFO
            logger.log(level, "%s: %s", self.name, note)

    def attrs(self) -> dict[str, str]:
        return {"notes": "\n".join(self.notes), "source": self.name}


def option(name: str, value: str | None = None) -> str:
    """Spell an option both as a flag and as a Python argument."""
    if value is None:
        return f"--{name} ({name}= in Python)"
    return f'--{name} {shlex.quote(value)} ({name}="{value}")'


def quote(text: str) -> str:
    """Show a user's text on one line, however long it is."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items, and count the rest."""
    remaining = iter(items)
    shown = ", ".join(map(str, islice(remaining, most)))
    more = sum(1 for _ in remaining)
    return f"{shown} and {more:,} more" if more else shown


def quoted(texts: Iterable[str], most: int = 8) -> str:
    return listing(map(quote, texts), most)


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
