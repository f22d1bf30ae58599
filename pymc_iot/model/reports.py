"""Several reports of one table: the true flow that they share, and what each of them misses."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pymc_iot.errors import InputError
from pymc_iot.model.lazy import pm, pt
from pymc_iot.model.noise import Noise
from pymc_iot.model.priors import Dims, Priors
from pymc_iot.model.table import Table, data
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
        if report not in table.reports or side not in (*_SIDE_WORDS, None):
            raise InputError(
                f"reporters has {report!r}: {side!r}. Map each of the table's reports "
                f"({listing(table.reports) or 'it has one'}) to 'origin', 'destination' or None."
            )
    for report in table.reports:
        sides = [side for side, words in _SIDE_WORDS.items() if re.search(words, report.lower())]
        given.setdefault(report, sides[0] if len(sides) == 1 else None)
    return given


def anchor_report(table: Table, given: str | None) -> str | None:
    """The report that sets the level: as given, or the one that counts most on shared cells."""
    if given is not None and given not in table.reports:
        reports = listing(table.reports) or "there is one"
        raise InputError(f"anchor={given!r} is not one of the reports ({reports}).")
    if given is not None or not table.reports:
        return given
    shared = table.observed & (table.observed.sum(axis=0) > 1)
    cells = shared if (shared & (table.counted > 0)).any() else table.observed
    # Reports may see different cells, so each is set against the mean on its own.
    usual = (table.counted * cells).sum(axis=0) / cells.sum(axis=0).clip(1)
    levels = [
        x[own].sum() / (usual[own].sum() or 1) for x, own in zip(table.counted, cells, strict=True)
    ]
    return table.reports[int(np.argmax(levels))]


@dataclass
class PairOffset:
    """How far each true log flow lies from what the cost explains. Every report sees it.

    Each pair's effect is Normal(0, pair_spread). It is sampled in units of its approximate
    posterior given the rest, which changes no distribution and frees it from the noise and margins.
    """

    table: Table
    noise: Noise
    coverage: Variable
    priors: Priors
    matrix: Variable | None = None

    def __call__(self, baseline: Variable | None) -> Variable:
        table = self.table
        pm.modelcontext(None).add_coord("pair", list(table.pair_names[table.allowed]))
        dims = (*table.strata, "pair")
        effect = self.priors.make("pair_effect", self._normal, dims, baseline=baseline)
        self.matrix = table.spread_pairs(effect)
        return self.matrix

    def _normal(self, name: str, dims: Dims, baseline: Variable | None) -> Variable:
        spread = self.priors.make("pair_spread", pm.LogNormal, mu=np.log(0.4), sigma=0.7)
        centre, width = 0.0, spread
        if baseline is not None:
            rows, columns = (data(x, "int64") for x in np.nonzero(self.table.allowed))
            value, variance = self.noise.as_normal(self.table, self.priors)
            weight = data(self.table.observed) / variance
            residual = data(value) - self.coverage - baseline
            width = (spread**-2 + weight.sum(axis=0)[..., rows, columns]) ** -0.5
            centre = width**2 * (weight * residual).sum(axis=0)[..., rows, columns]
        standard = pm.Normal("pair_standardised", -centre / width, spread / width, dims=dims)
        return pm.Deterministic(name, centre + width * standard, dims=dims)


def _reflection(members: np.ndarray) -> np.ndarray:
    """An orthogonal matrix, one of whose columns shifts all the members alike.

    The data cannot see that shift. On an axis of its own, it does not slow the sampler.
    """
    mirror = members / np.linalg.norm(members)
    mirror[members.argmax()] += 1
    return np.eye(mirror.size) - np.outer(mirror, mirror) / mirror.max()


def log_coverage(
    table: Table, priors: Priors, sides: Mapping[str, str | None], anchor: str
) -> Variable:
    """The log of the share of each true flow that each report counts, shaped to broadcast."""
    model = pm.modelcontext(None)
    others = [report for report in table.reports if report != anchor]
    model.add_coords({"place": table.places, "other_report": others})
    level = priors.make("report_level", pm.Normal, ("other_report",), sigma=1.5)
    log_share = pt.dot(data(np.equal.outer(table.reports, others)), level)[:, None]

    position = {place: k for k, place in enumerate(table.places)}
    ends = np.meshgrid(
        [position[place] for place in table.origins],
        [position[place] for place in table.destinations],
        indexing="ij",
    )
    reporter = np.array([ends[sides[report] != "origin"] for report in table.reports])

    def by_reporter(cells: np.ndarray) -> np.ndarray:
        sums = zip(reporter, cells.sum(axis=tuple(range(1, cells.ndim - 2))), strict=True)
        return np.array([np.bincount(k.ravel(), x.ravel(), len(position)) for k, x in sums])

    spread = priors.make("reporter_spread", pm.LogNormal, ("report",), mu=np.log(0.6), sigma=0.5)
    dims = ("report", "place")
    contrast = priors.make("reporter_contrast", pm.Normal, dims, sigma=spread[:, None])
    reflections = data([_reflection(cells > 0) for cells in by_reporter(table.observed)])
    effect = (reflections * contrast[:, None, :]).sum(axis=-1)
    weights = priors.make("coverage_weights", pm.Data, dims, value=by_reporter(table.counted))
    effect -= (effect * (weights / weights.sum(1, keepdims=True))).sum(1, keepdims=True)
    log_share = log_share + effect * data([bool(sides[r]) for r in table.reports])[:, None]
    pm.Deterministic("coverage", pt.exp(log_share), dims=dims)

    reporter += len(position) * np.arange(len(table.reports))[:, None, None]
    by_cell = log_share.ravel()[data(reporter, "int64")]
    return pt.expand_dims(by_cell, tuple(range(1, 1 + len(table.strata))))
