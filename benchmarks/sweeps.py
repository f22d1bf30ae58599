"""Metropolis sweeps a second on a 9-place, 30-edge graph, against a plain NumPy and POT loop."""

import tracemalloc
import warnings

import networkx as nx
import numpy as np
import ot
import xarray as xr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from threadpoolctl import threadpool_limits

import pymc_iot as iot
from benchmarks.common import largest_gap, timed

SCALE = SIGMA = EPSILON = 0.04
PLAIN_SWEEPS, COMPILED_SWEEPS = 40_000, 1_000_000


def plain_loop(table: np.ndarray, arcs: np.ndarray, exact: bool) -> xr.Dataset:
    """The paper's algorithm, as one would first write it. The cost is rebuilt only when f moves."""
    rng, n = np.random.default_rng(1), len(table)
    sources, targets = arcs.T.astype(np.int32)

    def cost_of(f: np.ndarray) -> np.ndarray:
        lengths = dijkstra(csr_array((f, (sources, targets)), shape=(n, n)))
        return lengths / lengths.sum() + 10 * np.eye(n)

    def misfit_of(u: np.ndarray, v: np.ndarray, cost: np.ndarray) -> float:
        p, q = u / u.sum(), v / v.sum()
        plan = ot.emd(p, q, cost) if exact else ot.sinkhorn(p, q, cost, EPSILON)
        return ((table - plan) ** 2).sum() / (2 * SIGMA**2)

    state = {"u": np.full(n, 0.5), "v": np.full(n, 0.5), "f": rng.uniform(0.1, 0.9, len(arcs))}
    cost = cost_of(state["f"])
    misfit = misfit_of(state["u"], state["v"], cost)
    trace: dict[str, list[np.ndarray]] = {name: [] for name in state}
    for _ in range(PLAIN_SWEEPS):
        for name, value in state.items():
            trace[name].append(value)
            moved = value + SCALE * rng.standard_normal(value.size)
            if moved.min() > 0 and moved.max() < 1:
                new = state | {name: moved}
                new_cost = cost_of(moved) if name == "f" else cost
                new_misfit = misfit_of(new["u"], new["v"], new_cost)
                if np.log(rng.random()) < misfit - new_misfit:
                    state[name], cost, misfit = moved, new_cost, new_misfit
    return xr.Dataset({k: (("chain", "draw", f"{k}_"), [x[2000:]]) for k, x in trace.items()})


def main() -> None:
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3))
    graph.add_edges_from([(0, 4), (2, 4), (4, 8)])
    cost = iot.GraphCost(graph)
    flows = iot.simulate(cost, random_seed=1)["flow"]
    options = {"chains": 1, "random_seed": 1, "progressbar": False, "extras": False}
    options["scales"] = dict.fromkeys("uvf", SCALE)
    print("solver    plain sweeps/s  compiled sweeps/s  ratio  gap in u, v (MC errors)")
    for exact, solver in ((True, iot.Exact()), (False, iot.Sinkhorn(EPSILON))):
        model = iot.build_model(flows, cost, solver, iot.Gaussian(SIGMA))
        iot.sample(model, 10, 10, **options)
        thin = COMPILED_SWEEPS // 2000
        idata, seconds = timed(iot.sample, model, 1900, 100 * thin, thin=thin, **options)
        with warnings.catch_warnings(action="ignore"):
            plain, plain_seconds = timed(plain_loop, flows.values, np.array(cost.arcs, int), exact)
        slow, fast = PLAIN_SWEEPS / plain_seconds, COMPILED_SWEEPS / seconds
        gap = largest_gap(plain, idata.posterior, ["u", "v"])
        print(
            f"{type(solver).__name__:8} {slow:15,.0f} {fast:18,.0f} {fast / slow:6.0f} {gap:8.1f}"
        )

    peaks = []
    for thin in (10, 1000):
        tracemalloc.start()
        iot.sample(model, 1000, 0, thin=thin, **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(
        f"Peak memory for 100 times the sweeps and the same draws: {peaks[1] / peaks[0]:.2f} times"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
