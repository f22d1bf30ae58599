"""What the benchmarks share."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import xarray as xr


def public_tables(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="the folder that holds the public tables")
    return parser


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """The result, and the processor seconds that it took over all threads."""
    began = time.process_time()
    return function(*args, **options), time.process_time() - began


def least_ess(posterior: Any, names: list[str]) -> float:
    sizes = az.ess(xr.Dataset({name: posterior[name] for name in names}))
    return min(float(sizes[name].min()) for name in names)


def largest_gap(first: Any, second: Any, names: list[str]) -> float:
    """The largest difference between two posteriors' means, in Monte Carlo standard errors."""
    gaps = []
    for name in names:
        draws = [xr.Dataset({name: x[name]}) for x in (first, second)]
        means = [x[name].mean(("chain", "draw")).values for x in draws]
        error = np.hypot(*(az.mcse(x)[name].values for x in draws))
        gaps.append(np.max(abs(means[0] - means[1]) / error))
    return float(max(gaps))
