"""One table of the coefficients of several fits, to hand in."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError, warn
from pymc_iot.matching.build import is_matching_fit
from pymc_iot.model.noise.adaptive import Adaptive
from pymc_iot.reporting.exportable import Exportable
from pymc_iot.reporting.study import FIXED, INTERVAL, Study
from pymc_iot.reporting.trust import Trust, assess

ENDS = ("lower 90%", "upper 90%")
PERCENT = ("% change in flow", *(f"% change, {end}" for end in ENDS))
STATISTICS = ("estimate", "sd", *ENDS, *PERCENT, "verdict")
CHECKS = {"sound": "passed", "caution": "passed, with cautions", "unsound": "FAILED"}

type Column = dict[tuple[str, str], Any]


def _elements(study: Study) -> Iterator[tuple[str, np.ndarray, str, bool]]:
    """Each coefficient's name, its draws as a cost, its verdict, and whether it is a dummy's."""
    fit, present = study.fit, study.table.present
    for name, parameter in fit.declared.items():
        if parameter.covariates is None or parameter.role != "finding" or name.endswith("_stratum"):
            continue
        dims = fit.model.named_vars_to_dims[name]
        draws, labels = fit.values(name), [fit.model.coords[dim] for dim in dims]
        verdicts = np.full(draws.shape[1:], FIXED)
        if name in study.posterior:
            verdicts = study.estimates(name)["verdict"].transpose(*dims).values
        for k, covariate in enumerate(labels[-1]):
            facts = np.broadcast_to(parameter.covariates[k], present.shape)[present]
            is_dummy = bool(np.isin(facts, (0, 1)).all())
            for index in np.ndindex(draws.shape[1:-1]):
                within = ", ".join(str(x[i]) for x, i in zip(labels, index, strict=False))
                label = f"{covariate} ({within})" if within else str(covariate)
                yield label, draws[:, *index, k], str(verdicts[*index, k]), is_dummy


def _of_places(study: Study) -> Iterator[tuple[str, np.ndarray, str, bool]]:
    """The same for ``push`` and ``pull``, whose sign is always the regression's."""
    attributes = study.table.attributes
    for name, values in attributes.values.items() if attributes else ():
        verdicts = study.identifiability["verdict"]
        for k, label in enumerate(values[values.dims[0]].values):
            draws, is_dummy = study.fit.values(name)[:, k], bool(np.isin(values[k], (0, 1)).all())
            yield f"{name}: {label}", -draws, verdicts.get(f"{name}[{label}]", FIXED), is_dummy


def _estimates(study: Study, sign: str, interval: bool, percent: bool) -> Column:
    column: Column = {}
    elements = [(*x, sign) for x in _elements(study)]
    elements += [(*x, "regression") for x in _of_places(study)]
    for name, draws, verdict, is_dummy, own_sign in elements:
        if (name, "estimate") in column:
            raise InputError(f"Two terms of its cost have a covariate {name}. Rename one.")
        shown = draws if own_sign == "cost" else 0 - draws
        found, varies = {"estimate": shown.mean()}, np.ptp(draws) > 0
        if varies and interval:
            found |= zip(ENDS, np.quantile(shown, INTERVAL), strict=True)
        elif varies:
            found["sd"] = shown.std(ddof=1)
        # The exact plan shows only the ratios of coefficients.
        if percent and is_dummy and study.spec.solver.entropic:
            centre = draws.mean()
            costs = [centre, *np.quantile(draws, INTERVAL)[::-1]] if varies else [centre]
            found |= zip(PERCENT, 100 * np.expm1(-np.array(costs)), strict=False)
        column |= {(name, key): float(value) for key, value in found.items()}
        column[name, "verdict"] = verdict
    if not column:
        raise InputError("Its cost has no covariates. For its parameters, use summary.")
    return column


def _errors(study: Study) -> str:
    if study.is_quasi:
        return study.errors
    noise = study.spec.noise
    kind = "negative binomial" if type(noise) is Adaptive else type(noise).__name__
    return f"{kind} likelihood"


def _footer(study: Study, sign: str, trust: Trust) -> Column:
    facts = {
        "pair effects": "yes" if study.has_pair_effects else "no",
        "cells": int(study.table.observed.sum()),
        "errors": _errors(study),
        "sign": sign,
        "checks": CHECKS[trust.level],
    }
    return {(key, ""): value for key, value in facts.items()}


def coefficients(
    fits: Mapping[str, xr.DataTree] | xr.DataTree,
    *,
    sign: str = "cost",
    interval: bool = False,
    percent: bool = False,
) -> pd.DataFrame:
    """The coefficients of several fits, side by side in one table.

    Parameters
    ----------
    fits : mapping of str to xarray.DataTree, or one of them
        Results of sampling models from `build_model`, by the heading of each one's column.
    sign : {"cost", "regression"}, default "cost"
        "cost" gives ``beta``, which is positive where a covariate lowers the flow. "regression"
        gives ``-beta``, as a Poisson regression of the flows would. Either way, ``push`` and
        ``pull`` are positive where an attribute raises the flow.
    interval : bool, default False
        Give the 90% interval in place of the standard deviation.
    percent : bool, default False
        For each covariate that is only ever 0 or 1, add ``100 (exp(-beta) - 1)`` at the estimate
        and at the ends of its 90% interval. This is the direct effect on a flow, before other
        flows adjust; `predict` and `equilibrium` give the rest.

    Returns
    -------
    pandas.DataFrame
        A column for each fit, and rows like ``("distance", "estimate")``: the posterior mean, its
        ``sd`` or interval, and the ``verdict`` of `identifiability`. A covariate that a fit lacks
        is NaN. The last rows give ``pair effects``, the number of observed ``cells``, the kind of
        ``errors``, the ``sign``, and whether the report's ``checks`` passed. Its ``to_latex``,
        ``to_markdown`` and ``to_excel`` keep every label as text. The attribute ``cautions``
        has the report's doubts about the fits that passed.

    Warns
    -----
    FitWarning
        For each fit that fails the report's checks.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> distance = rng.random((12, 12))
    >>> trade = 50 * np.exp(-2 * distance) * rng.gamma(50, 1 / 50, (12, 12))
    >>> model = iot.build_model(trade, iot.LinearCost({"distance": distance}))
    >>> fit = iot.sample(model, draws=100, method="laplace", random_seed=1)
    >>> table = iot.coefficients({"plain": fit}, sign="regression")
    >>> round(table.loc[("distance", "estimate"), "plain"]), table.loc[("cells", ""), "plain"]
    (-2, 132)
    >>> table.to_latex("results.tex")
    """
    if sign not in ("cost", "regression"):
        raise InputError(f"sign must be 'cost' or 'regression', not {sign!r}.")
    named: Any = {"(1)": fits} if isinstance(fits, xr.DataTree) else fits
    if not isinstance(named, Mapping) or not named:
        raise InputError("fits must name each result, as in {'plain': a, 'with pairs': b}.")
    studies, columns = {}, {}
    for name, idata in named.items():
        try:
            studies[name] = study = Study(idata)
            if is_matching_fit(study.idata):
                raise InputError("A fit of couples has no covariates. Use attraction.")
            columns[name] = _estimates(study, sign, interval, percent)
        except InputError as error:
            raise InputError(f"The fit {name}: {error}") from None
    found = dict.fromkeys(row for column in columns.values() for row in column)
    names = dict.fromkeys(name for name, _ in found)
    rows = [(name, x) for name in names for x in STATISTICS if (name, x) in found]
    cautions = []
    for name, study in studies.items():
        columns[name] |= (footer := _footer(study, sign, trust := assess(study)))
        findings = " ".join(concern.finding for concern in trust.concerns)
        if trust.level == "unsound":
            warn(f"The fit {name}: {trust.reason} {findings}")
        elif findings:
            cautions.append(f"The fit {name}: {findings}")
    rows += footer
    cells = [[column.get(row, np.nan) for column in columns.values()] for row in rows]
    index = pd.MultiIndex.from_tuples(rows, names=["quantity", "statistic"])
    table = Exportable(cells, index, list(columns), dtype=object)
    table.attrs["cautions"] = cautions
    return table
