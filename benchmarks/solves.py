"""The time of one forward solve through the compiled Ops, as a share of POT's."""

import time
import timeit
from functools import partial

import numpy as np
import ot
import pytensor
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

import pymc_iot as iot


def seconds(solve, problems) -> float:
    def solve_all() -> None:
        for problem in problems:
            solve(*problem)

    return min(timeit.repeat(solve_all, timer=time.process_time, number=1, repeat=5)) / len(
        problems
    )


def main() -> None:
    inputs = [pt.dvector(), pt.dvector(), pt.dmatrix()]
    epsilon = pt.dscalar()
    sinkhorn = pytensor.function([*inputs, epsilon], iot.ops.sinkhorn(*inputs, epsilon))
    solvers = {"emd": (pytensor.function(inputs, iot.ops.emd(*inputs)), ot.emd)}
    for size in (0.1, 0.02):
        theirs = partial(ot.sinkhorn, reg=size, numItermax=100_000)
        solvers[f"sinkhorn {size}"] = (lambda *x, size=size: sinkhorn(*x, size), theirs)

    rng = np.random.default_rng(1)
    print("solver         costs       n   POT (us)   ours (us)   ours / POT")
    for name, (ours, theirs) in solvers.items():
        for kind in ("random", "distance"):
            for n in (5, 20, 50, 200):
                problems = []
                for _ in range(10):
                    sites = rng.random((2, n, 2))
                    cost = rng.random((n, n)) if kind == "random" else ot.dist(*sites, "euclidean")
                    problems.append((*rng.dirichlet(np.full(n, 2.0), 2), cost))
                    np.testing.assert_allclose(
                        ours(*problems[-1]), theirs(*problems[-1]), atol=1e-7
                    )
                slow, fast = seconds(theirs, problems), seconds(ours, problems)
                times = f"{1e6 * slow:10.0f} {1e6 * fast:11.0f} {fast / slow:12.2f}"
                print(f"{name:14} {kind:8} {n:4} {times}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
