"""Fits a second of `sample_many` with two workers, against one.

Run ``python benchmarks/many_fits.py`` on a machine with two idle cores. Each timing is a whole
call, which includes starting its workers and saving the results. A first fit, which is not timed,
fills the cache of compiled code.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pymc as pm

import pymc_iot as iot


def build(seed: int) -> pm.Model:
    flows = iot.simulate(iot.ToeplitzCost(), 5, random_seed=seed)["flow"]
    return iot.build_model(flows, iot.ToeplitzCost(), iot.Exact(), iot.Gaussian(0.04))


def timed(fits: int, folder: Path, workers: int) -> tuple[float, pd.Series]:
    """The seconds that this many fits of the default length take, and their files."""
    models = {k: partial(build, k) for k in range(fits)}
    began = time.perf_counter()
    table = iot.sample_many(models, folder, workers=workers, random_seed=1, progressbar=False)
    seconds = time.perf_counter() - began
    if (table["status"] != "done").any():
        raise SystemExit(table.to_string())
    return seconds, table["path"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=12)
    fits = parser.parse_args().fits
    with tempfile.TemporaryDirectory() as folder:
        timed(1, Path(folder, "warm"), 1)
        one, first = timed(fits, Path(folder, "one"), 1)
        two, second = timed(fits, Path(folder, "two"), 2)
        for a, b in zip(first, second, strict=True):
            if not iot.load(a)["posterior"].equals(iot.load(b)["posterior"]):
                raise SystemExit(f"The draws in {a.name} depend on the number of workers.")
    print(f"{fits} fits: {one:.1f} s with one worker, {two:.1f} s with two, and the same draws.")
    print(f"Throughput ratio: {one / two:.2f}")


if __name__ == "__main__":
    main()
