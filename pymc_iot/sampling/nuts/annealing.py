"""Starting points for a rugged posterior, found by bringing the likelihood in slowly.

A chain on a large graph keeps whichever routes it first falls into. While the likelihood is
weak, routes still change freely, so chains that are cooled tend to end on the better ones.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

WEIGHTS = np.geomspace(0.05, 0.9, 20)
"""The power of the likelihood at each stage."""


def is_rugged(model: pm.Model) -> bool:
    """Whether the density passes through an Op that chooses among routes."""
    nodes = (x.owner for x in ancestors(model.basic_RVs + model.potentials) if x.owner)
    return any(getattr(getattr(node.op, "core_op", node.op), "kinked", False) for node in nodes)


def cool(
    points: list[np.ndarray],
    weight: np.ndarray,
    move: Callable[[np.ndarray, int], np.ndarray],
    rng: np.random.Generator,
    cores: int,
) -> list[np.ndarray]:
    """Move each point through the stages. They never interact, so R-hat shows where they end."""
    with ThreadPoolExecutor(cores) as threads:
        for value in WEIGHTS:
            weight[...] = value
            points = list(threads.map(move, points, rng.integers(2**31, size=len(points)).tolist()))
    weight[...] = 1.0
    return points
