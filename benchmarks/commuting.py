"""Commuting among 3,108 US counties, against a careful NumPy fit and against pyfixest.

Every fit starts from the table and the coordinates in memory. With --growth, simulated zones.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pymc_iot as iot
from benchmarks.common import public_tables


def log_kilometres(places: pd.DataFrame) -> np.ndarray:
    east, north = np.radians(places[["x", "y"]].to_numpy().T)
    unit = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east)])
    unit = np.column_stack([unit, np.sin(north)])
    cosines = unit @ unit.T
    np.fill_diagonal(cosines, 0)
    return np.log(6371 * np.arccos(cosines))


def by_numpy(flows: xr.DataArray, places: pd.DataFrame) -> float:
    """The point estimate: a scaling sweep, then a Newton step by conjugate gradients."""
    x, y = log_kilometres(places.loc[flows["origin"].values]), np.nan_to_num(flows.values)
    np.fill_diagonal(y, 0)
    sent, received, moment = y.sum(1), y.sum(0), np.vdot(x, y)
    n, beta, mean, tilted = len(y), 0.0, np.empty_like(x), np.empty_like(x)
    b = np.where(received > 0, 0.0, -np.inf)
    for _ in range(100):
        np.multiply(x, -beta, out=mean)
        mean += b
        np.exp(mean, out=mean)
        np.fill_diagonal(mean, 0)
        mean *= (sent / mean.sum(1))[:, None]
        mean *= (factors := received / mean.sum(0).clip(1e-300))
        b += np.log(factors, out=np.zeros(n), where=received > 0)
        np.multiply(mean, x, out=tilted)
        cross = np.concatenate([tilted.sum(1), tilted.sum(0)])
        sums = np.concatenate([mean.sum(1), received])
        diagonal = np.append(sums, np.vdot(tilted, x)).clip(1e-300)
        left = np.append(np.concatenate([sent, received]) - sums, cross[:n].sum() - moment)
        step, direction, size = np.zeros(2 * n + 1), 0.0, np.inf
        first = left @ (left / diagonal)
        for _ in range(1000):
            size, earlier = left @ (left / diagonal), size
            if size < 1e-4 * first:
                break
            d = direction = left / diagonal + size / earlier * direction
            crossed = np.concatenate([mean @ d[n:-1], d[:n] @ mean]) - cross * d[-1]
            moved = diagonal * d + np.append(crossed, -cross @ d[:-1])
            length = size / (d @ moved)
            step, left = step + length * d, left - length * moved
        step /= max(1, abs(step[-1]))
        beta, b = beta + step[-1], b + step[n:-1]
        if abs(step[-1]) < 1e-6:
            return beta
    raise ArithmeticError


def by_pyfixest(flows: xr.DataArray, places: pd.DataFrame) -> float:
    import pyfixest

    origin, destination = np.nonzero(~np.eye(len(flows), dtype=bool))
    x = log_kilometres(places.loc[flows["origin"].values])
    frame = pd.DataFrame({"o": origin, "d": destination, "x": x[origin, destination]})
    frame["flow"] = flows.values[origin, destination]
    return -float(pyfixest.fepois("flow ~ x | o + d", frame).coef()["x"])


def posterior(flows: xr.DataArray, places: pd.DataFrame) -> float:
    model = iot.build_model(flows, iot.DistanceCost(places), noise=iot.QuasiPoisson())
    return float(iot.sample(model, method="laplace", random_seed=1).posterior["beta"].mean())


def mode(flows: xr.DataArray, places: pd.DataFrame) -> float:
    model = iot.build_model(flows, iot.DistanceCost(places), noise=iot.QuasiPoisson())
    return float(iot.find_map(model)["beta"].item())


def timed(fit: Callable[..., float], *table: Any) -> np.ndarray:
    began = np.array([time.perf_counter(), time.process_time()])
    beta = fit(*table)
    spent = np.array([time.perf_counter(), time.process_time()]) - began
    print(
        f"  {fit.__name__:12} beta {beta:.4f} in {spent[0]:.1f} s ({spent[1]:.1f} s of processor)"
    )
    return spent


def compare(flows: xr.DataArray, places: pd.DataFrame, *others: Callable[..., float]) -> None:
    print(f"{len(flows):,} zones")
    ours = timed(posterior, flows, places)
    for other in others:
        clock, processor = ours / timed(other, flows, places)
        print(f"  ours over that: {clock:.3f} by the clock, {processor:.3f} by the processor")


def simulated(zones: int) -> tuple[xr.DataArray, pd.DataFrame]:
    """Overdispersed flows with beta 3, among zones as dense as the counties."""
    rng, names = np.random.default_rng(zones), [f"z{k}" for k in range(zones)]
    places = pd.DataFrame((rng.random((zones, 2)) - 0.5) * 0.4 * zones**0.5, names, ["x", "y"])
    places.attrs["geographic"] = True
    flows, sizes = log_kilometres(places), rng.lognormal(0, 1, (2, zones))
    for k, row in enumerate(flows):
        mean = 2e7 * sizes[0, k] * sizes[1] / (np.exp(row) + 1e-9) ** 3
        row[:] = rng.poisson(mean * rng.gamma(4, 1 / 4, zones))
    return xr.DataArray(flows, {"origin": names, "destination": names}), places


def command(*arguments: Any) -> None:
    began = time.perf_counter()
    program = [Path(sys.executable).with_name("pymc-iot"), *arguments]
    process = subprocess.Popen(program, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    print(
        f"pymc-iot {arguments[0]}: status {status}, {time.perf_counter() - began:.0f} s "
        f"({used.ru_utime + used.ru_stime:.0f} s of processor), peak {used.ru_maxrss / 1e6:.2f} GB"
    )


def main() -> None:
    parser = public_tables(__doc__)
    parser.add_argument("--growth", type=int, nargs="*", help="default: 1000 2000 5000 10000")
    parser.add_argument("--commands", action="store_true", help="from file to report, instead")
    args = parser.parse_args()
    table, points = (args.folder / f"us_commuting_{x}" for x in ("flows.csv.gz", "places.csv"))
    if args.commands:
        with tempfile.TemporaryDirectory() as out:
            choices = ["--absent", "zero", "--cost", "distance", "--noise", "quasi-poisson"]
            command("fit", table, "--coordinates", points, *choices, "-o", out)
            print(f"report.html: {Path(out, 'report.html').stat().st_size / 1e6:.1f} MB")
            command("predict", out, "--scale", "0.9")
        return
    posterior(*simulated(600))  # Imports.
    if args.growth is not None:
        for zones in args.growth or (1000, 2000, 5000, 10_000):
            compare(*simulated(zones), by_numpy)
        return
    flows, places = iot.read_flows(table, absent="zero"), iot.read_coordinates(points)
    compare(flows, places, by_numpy, mode)
    east = places["x"].nlargest(1000).index.sort_values().to_list()
    others = [by_numpy, by_pyfixest] if importlib.util.find_spec("pyfixest") else [by_numpy]
    compare(flows.sel(origin=east, destination=east), places, *others)


if __name__ == "__main__":
    main()
