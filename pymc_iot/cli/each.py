"""``pymc-iot fit --each``: one fit for each year, region or other stratum."""

import gc
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import pymc_iot as iot
from pymc_iot.atomic import atomic
from pymc_iot.cli.outputs import DERIVED, annotate, write_derived
from pymc_iot.cli.place_arguments import BY_PLACE
from pymc_iot.cli.values import whole
from pymc_iot.errors import InputError


def add_each_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("many fits").add_argument
    add("--each", metavar="COLUMN", help="a separate fit for each value of this column")
    add("--workers", type=whole(1), metavar="N", help="local processes; default: one for each core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def _in_stratum(term: Any, dim: str, label: Any) -> Any:
    tables = getattr(term, "covariates", {}).items()
    own = {x: y.sel({dim: label}, drop=True) for x, y in tables if label in y.indexes.get(dim, ())}
    return term.with_covariates(own) if own else term


def _across_fits(name: str, dim: str) -> InputError:
    return InputError(
        f"--{name} has no column {dim}, so it adds up flows that --each would fit apart. Add the "
        f"column, or use --by {dim} instead."
    )


def _rows_in_stratum(name: str, rows: Any, dim: str, label: str) -> Any:
    """Attributes may hold for every stratum. A total that a stratum lacks is not known there."""
    is_total = name.endswith("flows")
    if dim not in rows.index.names:
        if is_total:
            raise _across_fits(name, dim)
        return rows
    own = rows[rows.index.isin([label], dim)].droplevel(dim)
    return None if is_total and own.empty else own


def _blocks_in_stratum(blocks: Any, dim: str, label: Any) -> Any:
    groups, coarse = blocks
    if dim not in coarse.dims:
        raise _across_fits("blocks", dim)
    return (groups, coarse.sel({dim: label}, drop=True)) if label in coarse[dim] else None


def _builders(flows: Any, choices: dict[str, Any], column: str) -> dict[str, Any]:
    dim = next((d for d in flows.dims if d.casefold() == column.casefold()), flows.dims[-3])
    builders = {}
    for label in flows[dim].values:
        terms = [_in_stratum(term, dim, label) for term in choices["cost"].summands()]
        table = flows.sel({dim: label}, drop=True)
        own: dict[str, Any] = {"cost": sum(terms)}
        if singles := choices["unmatched"]:
            own["unmatched"] = [x[x.index.isin([str(label)], dim)].droplevel(dim) for x in singles]
        for name in BY_PLACE.keys() & choices.keys():
            own[name] = _rows_in_stratum(name, choices[name], dim, str(label))
        if blocks := choices.get("blocks"):
            own["blocks"] = _blocks_in_stratum(blocks, dim, label)
        builders[str(label)] = partial(iot.build_model, table, **choices | own)
    return builders


def _remove_outdated(names: Iterable[str], folder: Path, replacing: bool) -> None:
    """Beforehand, since the run may stop between a new posterior and its report."""
    from pymc_iot.batch.many import file_stem

    for stem in map(file_stem, names):
        if replacing or not (folder / f"{stem}.nc").exists():
            for name in ("fits.csv", *(f"{stem}.{suffix}" for suffix in DERIVED)):
                (folder / name).unlink(missing_ok=True)


def fit_each(
    args: Namespace, flows: Any, choices: dict[str, Any], sampling: dict[str, Any], coordinates: Any
) -> int:
    """Write NAME.nc, NAME.summary.csv and NAME.report.html for each fit, and fits.csv."""
    from pymc_iot.tables import write_csv

    if args.workers and args.scheduler:
        raise InputError("Give --workers or --scheduler, not both: a cluster has its own workers.")
    builders = _builders(flows, choices, args.each)
    _remove_outdated(builders, args.output, args.force)
    fits = iot.sample_many(
        builders,
        args.output,
        workers=args.workers,
        client=args.scheduler,
        replace=args.force,
        **sampling,
    )
    from pymc_iot.reporting.study import Study

    with atomic(args.output / "fits.csv") as temporary:
        write_csv(fits, temporary, index=True, encoding="utf-8")
    for name, fit in fits.iterrows():
        if fit["status"] == "failed":
            print(f"{name}: failed. {fit['error']}")
            continue
        paths = [Path(fit["path"]).with_suffix(f".{suffix}") for suffix in DERIVED]
        if fit["status"] == "done" or not paths[-1].exists():
            idata = iot.load(fit["path"])
            annotate(idata, args.command, coordinates)
            iot.save(idata, fit["path"])
            write_derived(Study(idata), *paths)
            del idata
            gc.collect()  # A study's cycles hold its tables, which would add to the next one's.
        print(f"{name}: {fit['status']}; see {paths[-1]}")
    return int((fits["status"] == "failed").any())
