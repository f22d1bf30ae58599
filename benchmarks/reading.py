"""Time and memory of `read_flows` at one and ten times the rows, against `pandas.read_csv`.

Run ``python benchmarks/reading.py``. Time is the best of three runs. Memory is the peak that
`tracemalloc` sees in a further run, which includes NumPy's arrays.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_iot.tables import read_flows

REPEATS = 3
TABLES = [("long", "counts"), ("long", "decimals"), ("matrix", "counts"), ("sparse", "counts")]

read_table = partial(read_flows, absent="zero")


def write_table(path: Path, pairs: int, layout: str, kind: str) -> None:
    """Simulated flows between enough places to make about this many pairs."""
    if layout == "sparse":  # three times the places, each with flows to a ninth of them
        size = round(3 * pairs**0.5)
        cells = np.random.default_rng(0).choice(size**2, pairs, replace=False)
        origins, destinations = np.divmod(cells, size)
        flows = np.random.default_rng(1).geometric(0.01, pairs)
        listed = pd.DataFrame({"origin": origins, "destination": destinations, "flow": flows})
        listed.to_csv(path, index=False)
        return
    places = pd.Index([f"Place {number}" for number in range(round(pairs**0.5))])
    values = np.random.default_rng(0).lognormal(4, 2, (len(places), len(places)))
    table = pd.DataFrame(
        values.round().astype(int) if kind == "counts" else values.round(6),
        places.rename("origin"),
        places.rename("destination"),
    )
    (table.stack().rename("flow") if layout == "long" else table).to_csv(path)


def seconds(read: Callable[[Path], object], path: Path) -> float:
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        read(path)
        times.append(time.process_time() - start)
    return min(times)


def peak_bytes(path: Path) -> int:
    tracemalloc.start()
    read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=100_000, help="pairs in the smaller table")
    pairs = parser.parse_args().pairs
    print(
        f"From {pairs:,} to {10 * pairs:,} pairs. The last two columns are for the larger file.\n"
    )
    print("| table | time, 10x / 1x | memory, 10x / 1x | time / pandas | memory / file size |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        for layout, kind in TABLES:
            write_table(small, pairs, layout, kind)
            write_table(large, 10 * pairs, layout, kind)
            taken, memory = seconds(read_table, large), peak_bytes(large)
            ratios = (
                taken / seconds(read_table, small),
                memory / peak_bytes(small),
                taken / seconds(pd.read_csv, large),
                memory / large.stat().st_size,
            )
            print(f"| {layout}, {kind} | {' | '.join(f'{ratio:.1f}' for ratio in ratios)} |")


if __name__ == "__main__":
    main()
