"""What this machine can give a fit."""

import os
from pathlib import Path

import psutil

from pymc_iot.errors import InputError

COPIES = 4
"""How many times over the draws are held while a result is put together and summarised."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine_memory() -> int:
    """In bytes, within any limit that a container sets."""
    memory = psutil.virtual_memory().total
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup") / name
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            memory = min(memory, int(limit))
    return memory


def check_tables(count: float, cells: int, remedy: str) -> None:
    """Refuse work that holds this many tables at once, if they would not fit."""
    if (needed := 8 * count * cells) > 1e7 and needed > 0.8 * (memory := machine_memory()):
        raise InputError(
            f"This needs about {needed / 1e9:,.1f} GB of memory, for {count:,.0f} tables of "
            f"{cells:,} cells, and the machine has {memory / 1e9:.1f} GB. {remedy}"
        )


def check_memory(values_per_draw: int, draws: int, chains: int) -> None:
    needed, memory = 8 * COPIES * values_per_draw * draws * chains, machine_memory()
    if needed > memory:
        raise InputError(
            f"This fit needs about {needed / 1e9:,.1f} GB of memory, for {chains} chains of "
            f"{draws:,} draws of {values_per_draw:,} numbers, and the machine has "
            f"{memory / 1e9:.1f} GB. Keep fewer draws and thin more, or choose a cost with fewer "
            "parameters."
        )
