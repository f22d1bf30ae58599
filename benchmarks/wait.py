"""A whole `pymc-iot fit` of a six-place table, against importing PyMC and ArviZ.

The first fit has empty caches. Each later one is of another table, on other borders. A machine's
speed drifts, so each fit is compared with the mean of an import before it and one after it.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import mean

import networkx as nx

import pymc_iot as iot


def seconds(caches: str, *command: str | Path) -> float:
    settings = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=os.environ | settings)
    return time.perf_counter() - began


def fit_new_table(caches: str, seed: int, *flags: str) -> float:
    graph = nx.connected_watts_strogatz_graph(6, 2 + 2 * (seed % 2), 0.3, seed=seed)
    flows = iot.simulate(iot.GraphCost(graph), noise=iot.NegativeBinomial(5), random_seed=seed)
    with tempfile.TemporaryDirectory() as name:
        table, edges = Path(name) / "flows.csv", Path(name) / "borders.csv"
        flows["flow"].to_dataframe().dropna().to_csv(table)
        nx.to_pandas_edgelist(graph).to_csv(edges, index=False)
        program = Path(sys.executable).with_name("pymc-iot")
        return seconds(caches, program, "fit", table, "--edges", edges, "-o", name, *flags)


def main() -> None:
    for flags in ((), ("--solver", "exact")):
        with tempfile.TemporaryDirectory() as caches:
            importing = partial(seconds, caches, sys.executable, "-c", "import pymc, arviz")
            imports, ratios = [min(importing(), importing())], []
            for seed in range(1, 6):
                fit = fit_new_table(caches, seed, *flags)
                imports.append(importing())
                ratios.append(f"{fit / mean(imports[-2:]):.1f}")
        print(
            f"{' '.join(flags) or 'defaults':15} import {min(imports):.1f} to {max(imports):.1f} s;"
            f" first fit {ratios[0]} times that, later ones {', '.join(ratios[1:])}"
        )


if __name__ == "__main__":
    main()
