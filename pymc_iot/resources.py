"""What this machine can give a fit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from pymc_iot.errors import InputError

COPIES = 4
"""How many times over the draws are held while a result is put together and summarised."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _group_limits() -> Iterator[int]:
    """Those of a container or a cluster's job: the process's control groups, and their parents."""
    listed = Path("/proc/self/cgroup")
    lines = listed.read_text().splitlines() if listed.is_file() else []
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    for group in {Path(), *own, *(parent for path in own for parent in path.parents)}:
        for name in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int(("/sys/fs/cgroup" / name).read_text())


def _room_under_limits() -> Iterator[int]:
    """What ``ulimit -v`` and ``ulimit -d`` leave. Libraries and threads use much of either."""
    if psutil.LINUX:
        process = psutil.Process()
        for kind, measure in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(0, limit - getattr(process.memory_info(), measure))


def machine_memory() -> int:
    """In bytes, within any limit that is set on the container or the process."""
    return min([psutil.virtual_memory().total, *_group_limits(), *_room_under_limits()])


@contextmanager
def within_memory(what: str, remedy: str) -> Iterator[None]:
    """Turn a refused allocation into a refusal, for work whose size is not known beforehand."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{what} needs more memory than this process may use. {remedy}, or raise the limit."
        ) from None


def check_tables(count: float, cells: int, remedy: str) -> None:
    """Refuse work that holds this many tables at once, if they would not fit."""
    if (needed := 8 * count * cells) > 1e7 and needed > 0.8 * (memory := machine_memory()):
        raise InputError(
            f"This needs about {needed / 1e9:,.1f} GB of memory, for {count:,.0f} tables of "
            f"{cells:,} cells, and this process may use {memory / 1e9:.1f} GB. {remedy}"
        )


def check_memory(values_per_draw: int, draws: int, chains: int) -> None:
    needed, memory = 8 * COPIES * values_per_draw * draws * chains, machine_memory()
    if needed > memory:
        raise InputError(
            f"This fit needs about {needed / 1e9:,.1f} GB of memory, for {chains} chains of "
            f"{draws:,} draws of {values_per_draw:,} numbers, and this process may use "
            f"{memory / 1e9:.1f} GB. Keep fewer draws and thin more, or choose a cost with fewer "
            "parameters."
        )
