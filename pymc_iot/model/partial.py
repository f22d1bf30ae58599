"""What is known of a table's blank cells: ranges that they lie in, and sums that they are in."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

from pymc_iot.errors import InputError
from pymc_iot.gravity.completion import Completion, nearest_sums
from pymc_iot.gravity.regression import NotConvergedError
from pymc_iot.model.known_sums import TOTALS, Partition, partitions
from pymc_iot.model.lazy import pm
from pymc_iot.model.table import Table
from pymc_iot.tables.labelled import cell_name, labelled
from pymc_iot.tables.messages import listing

logger = logging.getLogger(__name__)

CARRIED = ("lower", "upper", *TOTALS)
"""The coordinates in which `read_flows` keeps a file's ranges and totals."""
ROUNDING_UNITS = np.outer(10.0 ** np.arange(6, -7, -1), [1, 0.5]).ravel()


def _bound(given: Any, table: Table, name: str) -> np.ndarray:
    if given is None or np.ndim(given) == 0:
        try:
            return np.full(table.values.shape, np.nan if given is None else float(given))
        except (TypeError, ValueError):
            raise InputError(f"The {name} must be a number or a table, not {given!r}.") from None
    array = labelled(given, f"The {name}")
    if "report" in array.dims and table.sources:
        return np.array(
            [_bound(array.sel(report=x, drop=True), table, name)[0] for x in table.sources]
        )
    return np.broadcast_to(table.matched(array, f"The {name}").values, table.values.shape)


def _ranges(table: Table, bounds: Any, own: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each blank cell's bounds, or 0 and infinity. A range from the file comes before `bounds`."""
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise InputError(f"bounds must be a pair such as (0, 9), or two tables, not {bounds!r}.")
    given, kept = (
        np.array([_bound(x, table, f"{y} bound") for x, y in zip(z, CARRIED, strict=False)])
        for z in (bounds or (None, None), (own.get("lower"), own.get("upper")))
    )
    lower, upper = np.where(np.isnan(kept).all(axis=0), given, kept)
    blank = table.present & ~table.observed
    lower = np.where(blank & ~np.isnan(lower), lower, 0.0)
    upper = np.where(blank & ~np.isnan(upper), upper, np.inf)
    for index in np.argwhere((lower < 0) | (lower > upper) | np.isinf(lower)):
        raise InputError(
            f"The bounds of {cell_name(table.flows, index)} are {lower[*index]:g} and "
            f"{upper[*index]:g}. Give a lower bound from 0 up, and then an upper one no smaller."
        )
    if bounds is not None and not blank.any():
        logger.warning("The table has no blank cell, so bounds has nothing to act on.")
    return lower, upper


def _rounding_unit(values: np.ndarray) -> float:
    """The largest round number, up to a hundredth of the largest value, that divides them all."""
    values = values[values > 0]
    is_whole = not (values % 1).any()
    for unit in ROUNDING_UNITS[max(values.max(initial=0) / 100, is_whole) >= ROUNDING_UNITS]:
        if np.allclose(values / unit, np.round(values / unit), rtol=1e-12, atol=1e-6):
            return float(unit)
    return 0.0


def _remainders(
    table: Table, sums: Partition, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What each sum leaves for its blank cells, and how far rounding could have moved that."""
    shown = table.seen & (not table.sources)  # A report's count is not the true flow.
    flows = 0.0 if table.sources else table.counted
    stayers = 0.0 if table.sources else np.nan_to_num(table.values) * ~table.allowed
    least, most = (sums.summed(np.where(table.present & ~shown, x, flows)) for x in (lower, upper))
    cells = sums.summed(shown)
    slack = _rounding_unit(table.positive) * np.minimum(np.sqrt(cells), cells / 2)
    slack += _rounding_unit(sums.values) / 2 + 1e-6 * np.nan_to_num(sums.values) + 1e-300

    readings = [sums.values - sums.summed(np.asarray(stayers)), sums.values]
    misses = [(x < least - slack) | (x > most + slack) for x in readings]
    k = int(misses[1].sum() < misses[0].sum())
    if np.any(stayers):
        are_both_possible = not np.any(misses)
        logger.log(
            logging.WARNING if are_both_possible else logging.INFO,
            "Taking %s to %s the stayers on the table's diagonal.%s",
            sums.argument,
            ("include", "leave out")[k],
            " If they count moves alone, blank the diagonal." * are_both_possible,
        )
    for at in np.flatnonzero(misses[k]):
        is_short = readings[k][at] < least[at]
        limit = "" if least[at] == most[at] else "at least " if is_short else "at most "
        raise InputError(
            f"In {sums.argument}, the {sums.names[at]} is {readings[k][at]:,.10g}, but its cells "
            f"add up to {limit}{(least if is_short else most)[at]:,.10g}, which is more than "
            "rounding explains. Correct it, or leave it out."
            + " If it counts stayers or places that the table lacks, take those out."
            * (not is_short)
        )
    return readings[k].clip(least, most) - sums.summed(np.asarray(flows)), slack


@dataclass(frozen=True)
class Partial:
    """The arguments ``bounds``, ``outflows``, ``inflows`` and ``blocks`` of `build_model`.

    Attributes
    ----------
    lower, upper : ndarray, shaped like the table
        0 and infinity, but in the blank cells that have a range.
    of_cell : ndarray of int, shape (partitions, [strata], origins, destinations)
        The sum that each blank cell is in, or -1. With several reports, all true flows are blank.
    sums : ndarray
        What the blank cells add up to, once the others are taken off and rounding is settled.
    names : list of str
        Of the sums, such as ``outflow of DE in 2010``.
    """

    lower: np.ndarray
    upper: np.ndarray
    of_cell: np.ndarray
    sums: np.ndarray
    names: list[str]

    @classmethod
    def given(
        cls,
        table: Table,
        own: dict[str, Any],
        bounds: Any,
        outflows: Any,
        inflows: Any,
        blocks: Any,
    ) -> Partial | None:
        """`own` has what the reader kept, which serves where the argument is not given."""
        if not own and all(x is None for x in (bounds, outflows, inflows, blocks)):
            return None
        lower, upper = _ranges(table, bounds, own)
        outflows, inflows = (
            own.get(x) if y is None else y for x, y in zip(TOTALS, (outflows, inflows), strict=True)
        )
        blank = table.present & (~table.seen | bool(table.sources))
        limits = cls(lower, upper, np.empty((0, *blank.shape), int), np.empty(0), []).true_range(
            table
        )
        numbers, sums, slacks, names = [], [np.empty(0)], [np.empty(0)], list[str]()
        for partition in (given := list(partitions(table, outflows, inflows, blocks))):
            remainders, slack = _remainders(table, partition, *limits)
            used = ~np.isnan(remainders) & (partition.summed(blank) > 0)
            number = np.where(used, len(names) + np.cumsum(used) - 1, -1)
            numbers += [np.where(blank, number[partition.of_cell], -1)] * bool(used.any())
            sums, slacks = [*sums, remainders[used]], [*slacks, slack[used]]
            names += np.array(partition.names)[used].tolist()
        if names and table.is_large:
            raise InputError(
                f"{listing(dict.fromkeys(x.argument for x in given))} can fill in a table of up to "
                "500 places. Merge zones, or fit a region at a time."
            )
        of_cell = np.array(numbers, int).reshape(-1, *blank.shape)
        found = cls(lower, upper, of_cell, np.concatenate(sums), names)
        if len(numbers) > 1:
            found._reconcile(table, np.concatenate(slacks))
        return found if names or found.has_range.any() else None

    def _reconcile(self, table: Table, slack: np.ndarray) -> None:
        """Move the sums, within their rounding, until some table has them all."""
        lower, upper = (x[self.in_sums] for x in self.true_range(table))
        least = self.members @ lower
        nearest, excess = nearest_sums(self.members, self.sums - least, upper - lower, slack)
        if (wrong := excess > 1e-3 * slack + 1e-9 * self.sums.max()).any():
            suspects = np.array(self.names)[np.argsort(-excess)[: wrong.sum()]]
            totals = [
                f"the {name} leave {self.sums[own].sum():,.10g}"
                for name in ("outflows", "inflows", "blocks")
                if (own := np.char.startswith(self.names, name[:-1])).any()
            ]
            raise InputError(
                f"No table has all the sums given, within rounding: the {listing(suspects, 3)} "
                f"would have to change, by {excess.sum():,.6g} in all, or the sums that share its "
                f"cells. For the blank cells, {' and '.join(totals)}. Correct them, or leave some "
                "out."
            )
        if (moved := np.abs(least + nearest - self.sums).max()) > 1e-7 * self.sums.max():
            logger.info("The sums disagree by rounding, so they were moved by up to %.3g.", moved)
            self.sums[:] = least + nearest

    def record(self, table: Table) -> None:
        if self.has_range.any():  # A saved number is finite, so no upper bound is -1.
            bounds = np.array([self.lower, np.where(np.isinf(self.upper), -1, self.upper)])
            pm.modelcontext(None).add_coord("bound", ["lower", "upper"])
            pm.Data("flow_bounds", bounds, dims=("bound", *table.flows.dims))
        if self.names:
            pm.modelcontext(None).add_coord("partition", range(len(self.of_cell)))
            pm.Data("sum_of_cell", self.of_cell, dims=("partition", *table.plan_dims))
            pm.Data("known_sums", self.sums, dims="sum")

    @classmethod
    def restore(cls, stored: xr.Dataset, table: Table) -> Partial | None:
        if not {"flow_bounds", "known_sums"} & set(stored):
            return None
        lower, upper = np.multiply.outer([0.0, -1.0], np.ones(table.values.shape))
        if "flow_bounds" in stored:
            lower, upper = stored["flow_bounds"].values
        upper = np.where(upper < 0, np.inf, upper)
        if "known_sums" not in stored:
            return cls(lower, upper, np.empty((0, *table.seen.shape), int), np.empty(0), [])
        of_cell, sums = stored["sum_of_cell"].values.astype(int), stored["known_sums"]
        return cls(lower, upper, of_cell, sums.values, sums["sum"].values.tolist())

    @cached_property
    def has_range(self) -> np.ndarray:
        return (self.lower > 0) | np.isfinite(self.upper)

    @cached_property
    def in_sums(self) -> np.ndarray:
        return (self.of_cell >= 0).any(axis=0)

    @cached_property
    def members(self) -> sparse.csr_array:
        """A row for each sum, and a column for each of the cells `in_sums`."""
        numbers = self.of_cell[:, self.in_sums]
        at = numbers[numbers >= 0], np.nonzero(numbers >= 0)[1]
        return sparse.csr_array((np.ones(len(at[0])), at), (len(self.sums), numbers.shape[1]))

    def true_range(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Of the plan's cells. With reports, the widest range, where each of them has one."""
        if not table.sources:
            return self.lower, self.upper
        return self.lower.min(axis=0), self.upper.max(axis=0)

    @property
    def leaves_nothing(self) -> bool:
        """Whether the published cells use up every sum, though some cells were suppressed."""
        return bool(self.names and self.has_range.any() and not self.sums.any())

    def fixes_totals(self, table: Table, axis: int) -> bool:
        """Whether the sums give each place's total over this axis, in every stratum."""
        blank = table.present & (~table.seen | bool(table.sources))
        if not self.names or (blank & ~self.in_sums).any():
            return False
        lines = np.cumsum(np.ones_like(blank.any(axis, keepdims=True), int))
        line = np.broadcast_to(lines.reshape(blank.any(axis, keepdims=True).shape), blank.shape)
        # It is so if some partition's sums hold every blank cell, and each keeps to one line.
        return any(
            (numbers[blank] >= 0).all()
            and np.unique([numbers[blank], line[blank]], axis=1).shape[1]
            == len(set(numbers[blank]))
            for numbers in self.of_cell
        )

    def rough(self, table: Table) -> np.ndarray:
        """A size for each blank cell that no cost enters: each sum shared out evenly."""
        lower, upper = self.true_range(table)
        found = np.where(np.isfinite(upper), lower + (upper - lower) / 4, lower)
        even = self.members.T @ (self.sums / self.members.sum(axis=1))
        found[self.in_sums] = even / self.members.sum(axis=0)
        return found.clip(lower, upper)


def with_sums(
    table: Table, draws: np.ndarray, usual: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The draws of the plan's cells, each brought to the known sums, in place."""
    if (partial := table.partial) is None or not partial.names:
        return draws
    cells, members = partial.in_sums, partial.members
    lower, upper = (x[cells] for x in partial.true_range(table))
    complete = Completion(members, partial.sums - members @ lower, upper - lower)
    try:
        with threadpool_limits(1):  # On so many small matrices, threads take ten times as long.
            for draw in draws:
                draw[cells] = lower + complete(draw[cells] - lower, usual[cells], weights[cells])
    except NotConvergedError:
        raise InputError(
            "A table could not be brought to the known sums, which leave almost no room beside the "
            "other cells and the bounds. Check them, or leave some out."
        ) from None
    return draws


def suspected_threshold(table: Table) -> str | None:
    """A message if the smallest flows look to have been blanked for being small.

    The values then start abruptly: many lie just above the least, and fewer further up.
    """
    if not table.has_gaps or (table.partial and table.partial.has_range.any()):
        return None
    if not table.positive.size or (least := table.positive.min()) < 3 * table.resolution:
        return None
    edge, near, beyond = (
        np.count_nonzero((table.positive >= a * least) & (table.positive < b * least))
        for a, b in ((1, 1.101), (1, 2), (2, 3))
    )
    if near == np.count_nonzero(table.positive == least):  # One value shows no shape.
        return None
    if edge < max(5, near / 10) or near < 1.3 * beyond + 2 * np.sqrt(near):
        return None
    top = least - table.resolution if table.is_counts else least
    return (
        f"No flow lies between 0 and {least:g}, and many lie just above that, as when small cells "
        "are suppressed. Blanks are taken to be missing at random, so if they are such cells they "
        f"will be filled in far too high. Then give bounds=(0, {top:g}), or --bounds 0 {top:g}."
    )
