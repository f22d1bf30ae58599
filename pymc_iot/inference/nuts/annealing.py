"""Starting points for a rugged posterior, found by bringing the likelihood in slowly.

A chain on a large graph keeps whichever routes it first falls into. While the likelihood is
weak, routes still change freely, so chains that are cooled tend to end on the better ones.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_iot.inference.run import Schedule, progress_bar

WEIGHTS = np.geomspace(0.05, 0.9, 20)
"""The power of the likelihood at each stage."""
TRIES = 2
"""For each chain. Now and then a single try ends on clearly worse routes."""
JUDGED_STAGES = 4


def is_rugged(model: pm.Model) -> bool:
    """Whether the density passes through an Op that chooses among routes."""
    nodes = (x.owner for x in ancestors(model.basic_RVs + model.potentials) if x.owner)
    return any(getattr(getattr(node.op, "core_op", node.op), "kinked", False) for node in nodes)


def cool(
    points: list[np.ndarray],
    weight: np.ndarray,
    move: Callable[[np.ndarray, int], tuple[np.ndarray, float]],
    rng: np.random.Generator,
    schedule: Schedule,
) -> list[np.ndarray]:
    """Cool each point several times over, and keep its best end.

    `move` gives the next point, and the mean log-density on the way. Points never interact, so
    R-hat still shows other modes that are about as good.
    """
    tries, heights = [x for x in points for _ in range(TRIES)], []
    with (
        ThreadPoolExecutor(schedule.cores) as threads,
        progress_bar("Searching for good routes", len(WEIGHTS), schedule.progressbar) as show,
    ):
        for value in WEIGHTS:
            weight[...] = value
            moved = list(threads.map(move, tries, rng.integers(2**31, size=len(tries)).tolist()))
            tries = [x for x, _ in moved]
            heights.append([height for _, height in moved])
            show(len(heights))
    weight[...] = 1.0
    best = np.mean(heights[-JUDGED_STAGES:], axis=0).reshape(-1, TRIES).argmax(axis=1)
    return [tries[TRIES * chain + k] for chain, k in enumerate(best)]
