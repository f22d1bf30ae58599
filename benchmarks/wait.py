"""A whole second `pymc-iot fit` of a new six-place table, against importing PyMC and ArviZ."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx

import pymc_iot as iot


def seconds(*command: str | Path) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def fit_new_table(seed: int, *flags: str) -> float:
    """Other flows, on other borders."""
    graph = nx.connected_watts_strogatz_graph(6, 2 + 2 * (seed % 2), 0.3, seed=seed)
    flows = iot.simulate(iot.GraphCost(graph), noise=iot.NegativeBinomial(5), random_seed=seed)
    with tempfile.TemporaryDirectory() as name:
        table, edges = Path(name) / "flows.csv", Path(name) / "borders.csv"
        flows["flow"].to_dataframe().dropna().to_csv(table)
        nx.to_pandas_edgelist(graph).to_csv(edges, index=False)
        program = Path(sys.executable).with_name("pymc-iot")
        return seconds(program, "fit", table, "--edges", edges, "-o", name, *flags)


def main() -> None:
    for flags in ((), ("--solver", "exact")):
        fit_new_table(1, *flags)
        imports = min(seconds(sys.executable, "-c", "import pymc, arviz") for _ in range(3))
        second = fit_new_table(2, *flags)
        name = " ".join(flags) or "defaults"
        print(f"{name:15} import {imports:.1f} s, fit {second:.1f} s: {second / imports:.1f} times")


if __name__ == "__main__":
    main()
