"""How the time and memory of a short fit grow with the table, from 60 places to 600."""

import tracemalloc

import numpy as np

import pymc_iot as iot
from benchmarks.common import timed


def measure(n: int) -> np.ndarray:
    """The number of cells, the seconds, the steps of a draw, and the peak bytes."""
    rng = np.random.default_rng(1)
    cost = iot.LinearCost({f"x{k}": rng.normal(size=(n, n)) for k in range(4)})
    values = {"beta": [0.8, -0.3, 0.2, 0], "alpha": 1, "total": 1000 * n * n}
    flows = iot.simulate(cost, noise=iot.NegativeBinomial(), values=values, random_seed=1)["flow"]
    tracemalloc.start()
    model = iot.build_model(flows, cost)
    idata, seconds = timed(
        iot.sample, model, 100, 150, 1, random_seed=1, progressbar=False, extras=False
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([n * (n - 1), seconds, float(idata.sample_stats["n_steps"].mean()), peak])


def main() -> None:
    measure(60)  # Compiles.
    rows = {n: measure(n) for n in (60, 190, 600)}
    print("places    cells     time    steps   memory   (relative to 60 places)")
    for n, row in rows.items():
        print(f"{n:6}" + "".join(f"{x:9.1f}" for x in row / rows[60]))
    print("Peak MB:", ", ".join(f"{row[-1] / 1e6:.0f}" for row in rows.values()))


if __name__ == "__main__":
    main()
