"""What a sampler is asked for, and what it hands back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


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
