"""What is checked before a model is fitted, and made of the draws afterwards."""

import logging
from datetime import UTC, datetime

import numpy as np
import pymc as pm
import xarray as xr

from pymc_iot import __version__
from pymc_iot.backend.evaluation import evaluate
from pymc_iot.errors import InputError, warn
from pymc_iot.formats import FORMAT_VERSION
from pymc_iot.inference import groups
from pymc_iot.inference.gravity_posterior import MARGINS
from pymc_iot.inference.prior import prior_groups, prior_potentials
from pymc_iot.inference.run import Run, Schedule
from pymc_iot.inference.space import Space
from pymc_iot.model.specification import check_unchanged, parse_settings
from pymc_iot.results.convergence import convergence
from pymc_iot.results.fit import Fit, is_transport_fit
from pymc_iot.results.harmonise import harmonise
from pymc_iot.results.parts import part, part_names
from pymc_iot.results.tables import tables_of
from pymc_iot.tables.messages import listing

logger = logging.getLogger(__name__)


def check_data(model: pm.Model) -> None:
    """Refuse a model whose tables were changed after it was built around them."""
    for dim, labels in model.coords.items():
        prefix = dim.removesuffix("settings")
        if prefix != dim and model.named_vars.get(f"{prefix}format_version") in model.data_vars:
            data = {
                x.name.removeprefix(prefix): x for x in model.data_vars if x.name.startswith(prefix)
            }
            values = dict(zip(data, evaluate(list(data.values())), strict=True))
            check_unchanged(parse_settings(labels[0]), values)


def assemble(space: Space, schedule: Schedule, run: Run, extras: bool) -> xr.DataTree:
    """The result's groups, but for ``prior``."""
    warmup_only = run.kept.positions.size == 0
    kept = run.warmup if warmup_only else run.kept
    if kept.positions.size == 0:
        raise KeyboardInterrupt
    attrs = run.attrs | {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_iot",
        "inference_library_version": __version__,
        "tuning_steps": schedule.tune,
        "thin": schedule.thin,
        "requested_draws": schedule.draws,
        "requested_chains": schedule.chains,
        "failed_solves": run.failed_solves,
        "partial": int(run.kept.positions.shape[:2] != (schedule.chains, schedule.draws)),
        "warmup_only": int(warmup_only),
    }
    if potentials := prior_potentials(space.model):
        attrs["potentials"] = listing([x.name for x in potentials])
    idata = groups.first_groups(space, kept, extras, schedule.cores)
    idata["posterior"].attrs = attrs
    later = {"observed_data and constant_data": lambda: groups.data_groups(space.model)}
    if extras and "log_prior" not in idata.children:
        later["log_prior and log_likelihood"] = lambda: groups.over_draws(
            space, groups.density_graphs(space, kept), kept
        )
    if extras and attrs["method"] == "metropolis" and run.warmup.positions.size:
        later["warmup"] = lambda: groups.draw_groups(space, run.warmup, "warmup_")
    for name, make in later.items():
        with groups.optional(f"The result's {name}"):
            idata.update({name: xr.DataTree(group) for name, group in make().items()})
    idata.attrs = attrs | {"format_version": FORMAT_VERSION}
    if run.failed_solves:
        message = (
            f"{run.failed_solves:,} proposals were given zero probability because their solve "
            "failed or was infeasible."
        )
        if attrs["method"] == "nuts":
            logger.info(message)  # Each is also a divergence, and most come from early warm-up.
        else:
            warn(message)
    return idata


def add_prior(idata: xr.DataTree, space: Space, rng: np.random.Generator, threads: int) -> None:
    with groups.optional("The result's prior"):
        idata.update({x: xr.DataTree(y) for x, y in prior_groups(space, rng, threads).items()})


def _fits(idata: xr.DataTree) -> dict[str, Fit]:
    """The result's transport models, by the prefix of their names."""
    results = {f"{name}::": part(idata, name) for name in part_names(idata)}
    results |= {"": idata} if is_transport_fit(idata) else {}
    try:
        return {} if idata.attrs.get("large_table") else {x: Fit(y) for x, y in results.items()}
    except InputError as error:
        warn(f"The draws are whole, but cannot be analysed. {error}")
        return {}


def _check(idata: xr.DataTree) -> None:
    fits = _fits(idata)
    hidden = [prefix + name for prefix, fit in fits.items() for name in fit.hidden]
    if idata.attrs.get("margins_eliminated"):  # They are independent, given the rest.
        hidden += [*MARGINS, "p", "q"]
    for problem in convergence(idata, hidden, tails=False).problems:
        logger.warning("%s %s", problem.finding, problem.remedy)
    for prefix, fit in fits.items():
        if not prefix and (fit.table.sources or fit.table.has_gaps) and not fit.table.is_large:
            idata["harmonised"] = harmonise(fit)
        if (ratio := tables_of(fit).total_misfit()) is not None:
            logger.warning(
                "The fitted flows%s add up to %.2g times the observed ones, so the model gets the "
                "largest flows, the total and the shares wrong. Try the default noise, or "
                "another cost.",
                f" of {prefix[:-2]}" if prefix else "",
                ratio,
            )


def checked(idata: xr.DataTree, extras: bool) -> xr.DataTree:
    """Complete a result in place and, with `extras`, log what is wrong with it."""
    with groups.optional("The checks after sampling"):
        for prefix in ("", "warmup_"):
            if "misfit" in idata.children.get(f"{prefix}posterior", ()):
                idata[f"{prefix}sample_stats"]["misfit"] = idata[f"{prefix}posterior"]["misfit"]
        if extras:
            _check(idata)
    return idata
