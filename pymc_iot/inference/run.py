"""What a sampler is asked for, and what it hands back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with how much is done."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not shown) as progress:
        task = progress.add_task(label, total=total)
        yield lambda done: progress.update(task, completed=done)


@dataclass(frozen=True)
class Schedule:
    draws: int
    tune: int
    thin: int
    chains: int
    cores: int
    progressbar: bool

    @property
    def steps(self) -> int:
        return self.tune + self.draws * self.thin


@dataclass
class Draws:
    """Positions and statistics, with chains and draws on the first two axes."""

    positions: np.ndarray
    stats: dict[str, np.ndarray]

    def select(self, chains: Any, draws: slice) -> "Draws":
        stats = {name: x[chains, draws] for name, x in self.stats.items()}
        return Draws(self.positions[chains, draws], stats)


@dataclass
class Run:
    kept: Draws
    warmup: Draws
    failed_solves: int
    attrs: dict[str, Any] = field(default_factory=dict)
