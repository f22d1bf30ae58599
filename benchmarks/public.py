"""The public tables that several benchmarks fit, as flows and covariates."""

from pathlib import Path

import xarray as xr

import pymc_iot as iot

GRAVITY = ["log_distance", "border", "language", "colony"]

type Data = tuple[xr.DataArray, dict[str, xr.DataArray]]


def _read(path: Path, names: list[str], value: str = "flow", by: str | None = None) -> Data:
    covariates = iot.read_covariates(path, names, by=by) if names else {}
    return iot.read_flows(path, value=value, by=by), covariates


def trade_panel(folder: Path) -> Data:
    return _read(folder / "trade.csv.gz", GRAVITY, by="year")


def in_year(data: Data, year: str) -> Data:
    def pick(array: xr.DataArray) -> xr.DataArray:
        return array.sel(year=year, drop=True) if "year" in array.dims else array

    return pick(data[0]), {name: pick(x) for name, x in data[1].items()}


def trade(folder: Path) -> Data:
    return in_year(trade_panel(folder), "2006")


def agreements(folder: Path) -> Data:
    return _read(folder / "trade_agreements.csv.gz", ["agreement", *GRAVITY[:2]], by="year")


def eu27(folder: Path) -> Data:
    return _read(folder / "eu27_two_reports.csv", GRAVITY[:3], "receiver")


def world(folder: Path) -> Data:
    return _read(folder / "world_migration.csv.gz", GRAVITY)


def us_states(folder: Path) -> xr.DataArray:
    return _read(folder / "us_states_panel.csv.gz", [], by="year")[0]


def world_panel(folder: Path) -> xr.DataArray:
    return _read(folder / "world_panel.csv.gz", [], by="period")[0]


def eu12_panel(folder: Path) -> xr.DataArray:
    return iot.read_flows(folder / "eu12_panel.csv", value=["sender", "receiver"], by="year")
