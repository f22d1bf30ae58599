"""Several sources' counts of one table: the true flow that they share, and what each misses."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.parameter import Parameter, named
from pymc_iot.model.periods import spacing
from pymc_iot.model.scope import Scope
from pymc_iot.model.strata import step_size
from pymc_iot.model.table import Table, data
from pymc_iot.model.walk import Walk
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

_SIDE_WORDS = {
    "origin": r"send|origin|emigr|export|outflow|depart",
    "destination": r"receiv|dest|immigr|import|inflow|arriv",
}


def reporting_sides(table: Table, given: Mapping[str, str | None] | None) -> dict[str, str | None]:
    """Which end of a move counted it in each report: as given, or as the report's name says."""
    given = dict(given or {})
    for report, side in given.items():
        if report not in table.sources or side not in (*_SIDE_WORDS, None):
            raise InputError(
                f"reporters has {report!r}: {side!r}. Map each of the table's reports "
                f"({listing(table.sources) or 'it has one'}) to 'origin', 'destination' or None."
            )
    for report in table.sources:
        sides = [side for side, words in _SIDE_WORDS.items() if re.search(words, report.lower())]
        given.setdefault(report, sides[0] if len(sides) == 1 else None)
    return given


def anchor_source(table: Table, given: str | None) -> str | None:
    """The report that sets the level: as given, or the one that counts most on shared cells."""
    if given is not None and given not in table.sources:
        reports = listing(table.sources) or "there is one"
        raise InputError(f"anchor={given!r} is not one of the reports ({reports}).")
    if given is not None or not table.sources:
        return given
    shared = table.observed & (table.observed.sum(axis=0) > 1)
    cells = shared if (shared & (table.counted > 0)).any() else table.observed
    # Reports may see different cells, so each is set against the mean on its own.
    usual = (table.counted * cells).sum(axis=0) / cells.sum(axis=0).clip(1)
    levels = [
        x[own].sum() / (usual[own].sum() or 1) for x, own in zip(table.counted, cells, strict=True)
    ]
    return table.sources[int(np.argmax(levels))]


def _reflection(members: np.ndarray) -> np.ndarray:
    """An orthogonal matrix, one of whose columns shifts all the members alike.

    The data cannot see that shift. On an axis of its own, it does not slow the sampler.
    """
    mirror = members / np.linalg.norm(members)
    mirror[members.argmax()] += 1
    return np.eye(mirror.size) - np.outer(mirror, mirror) / mirror.max()


def _coverage_drift(scope: Scope, counts_by_place: np.ndarray) -> Variable:
    """A random walk in each place's log coverage, about its mean: (drift, reports, places)."""
    table, gaps = scope.table, spacing(scope.table)
    step = scope.make(step_size("coverage_step", "a place's log coverage", ("report",)))[:, None]
    # The walk's principal axes are informed apart, and its mean is left to `coverage`.
    moves = np.tri(len(gaps) + 1, len(gaps), -1) * np.sqrt(gaps)
    axes, sizes, _ = np.linalg.svd(moves - moves.mean(axis=0), full_matrices=False)
    pm.modelcontext(None).add_coord("coverage_axis", range(len(gaps)))
    dims, half = ("coverage_axis", "report", "place"), pt.sqrt(step)
    prior = named("Normal", sigma=pt.maximum(half, 1e-6))
    shocks = scope.make(Parameter("coverage_shock", prior, "", dims, role="member"))
    path = pt.tensordot(data(axes * sizes), half * data(counts_by_place) * shocks, 1)
    dims, label = (str(table.drift), *dims[1:]), "how far log coverage lies from its mean"
    path = scope.derive("coverage_drift", path, dims, label, "detail")
    scope.walks.append(Walk(path, step * data(counts_by_place)))
    return path


def log_coverage(scope: Scope, sides: Mapping[str, str | None], anchor: str) -> Variable:
    """The log of the share of each true flow that each report counts, shaped to broadcast."""
    model, table = pm.modelcontext(None), scope.table
    others = [report for report in table.sources if report != anchor]
    model.add_coords({"place": table.places, "other_report": others})
    label, prior = "each report's log level against the anchor", named("Normal", sigma=1.5)
    level = scope.make(Parameter("report_level", prior, label, ("other_report",), role="detail"))
    log_share = pt.dot(data(np.equal.outer(table.sources, others)), level)[:, None]

    position = {place: k for k, place in enumerate(table.places)}
    ends = np.meshgrid(
        [position[place] for place in table.origins],
        [position[place] for place in table.destinations],
        indexing="ij",
    )
    reporter = np.array([ends[sides[report] != "origin"] for report in table.sources])

    def by_reporter(cells: np.ndarray) -> np.ndarray:
        sums = zip(reporter, cells.sum(axis=tuple(range(1, cells.ndim - 2))), strict=True)
        return np.array([np.bincount(k.ravel(), x.ravel(), len(position)) for k, x in sums])

    label, prior = (
        "how far places differ in coverage",
        named("LogNormal", mu=np.log(0.6), sigma=0.5),
    )
    spread = scope.make(Parameter("reporter_spread", prior, label, ("report",), role="spread"))
    dims, prior = ("report", "place"), named("Normal", sigma=spread[:, None])
    contrast = scope.make(Parameter("reporter_contrast", prior, "", dims, role="member"))
    reflections = data([_reflection(cells > 0) for cells in by_reporter(table.observed)])
    effect = (reflections * contrast[:, None, :]).sum(axis=-1)
    label = "each place's weight in its report's average coverage"
    weights = scope.make(
        Parameter("coverage_weights", by_reporter(table.counted), label, dims, role="detail")
    )
    effect -= (effect * (weights / weights.sum(1, keepdims=True))).sum(1, keepdims=True)
    counts_by_place = np.array([[bool(sides[report])] for report in table.sources])
    log_share = log_share + effect * data(counts_by_place)
    scope.derive("coverage", pt.exp(log_share), dims, "the share of the true flow recorded", "raw")

    reporter += len(position) * np.arange(len(table.sources))[:, None, None]
    # Fits of format 2 have one coverage for all periods.
    if table.drift and scope.decide("coverage drifts", lambda: scope.stored is None):
        log_share = log_share + _coverage_drift(scope, counts_by_place)
        starts = len(table.sources) * len(position) * np.arange(len(spacing(table)) + 1)
        by_cell = log_share.ravel()[data(reporter[:, None] + starts[:, None, None], "int64")]
        return pt.expand_dims(by_cell, tuple(range(2, 1 + len(table.strata))))
    by_cell = log_share.ravel()[data(reporter, "int64")]
    return pt.expand_dims(by_cell, tuple(range(1, 1 + len(table.strata))))
