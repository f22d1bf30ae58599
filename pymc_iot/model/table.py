"""The table of flows as the model sees it: which cells exist, and which were observed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.gravity.blocks import LARGE
from pymc_iot.tables.labelled import PLACE_DIMS, cell_name, labelled, with_labels
from pymc_iot.tables.messages import listing

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

    from pymc_iot.model.attributes import Attributes
    from pymc_iot.model.partial import Partial
    from pymc_iot.model.singles import Singles


FEWEST_FOR_PRODUCTS = 1600
FEWEST_FOR_UNIT = 10


def data(values: Any, dtype: str = "float64") -> Variable:
    """Numbers that enter the graph as inputs, so that other numbers reuse the compiled code."""
    from pymc_iot.backend.fixed import fixed

    if np.size(values) <= LARGE:
        return fixed(np.array(values, dtype, order="C"))
    if (values := np.ascontiguousarray(values)).dtype == bool:
        return fixed(values).astype(dtype)
    return fixed(values.astype(dtype, copy=False))


def check_room(cells: int, covariates: int) -> None:
    """Refuse at once a table whose fit would not fit in memory."""
    if cells > LARGE:
        from pymc_iot.resources import check_tables

        remedy = "Merge zones, or fit a region at a time" + ", or use fewer covariates" * (
            covariates > 1
        )
        check_tables(10 + 5 * covariates, cells, remedy + ".")


def resolution(values: np.ndarray) -> float:
    """The step of the grid that positive values lie on. It follows any change of their unit."""
    values = np.unique(values)
    gaps = np.diff(values, prepend=0.0)
    gaps = gaps[gaps > 1e-9 * values]
    if gaps.size < 3:  # Too few to show a grid, unless they are its first steps.
        if values.tolist() == [1] or (gaps.size == 2 and np.isclose(*gaps)):
            return float(gaps[0])
        return float(gaps.min() / 1000)
    for parts in range(1, 51):
        steps = values[:200] * parts / gaps.min()
        if np.abs(steps - steps.round()).max() < 1e-4:
            break
    return float(max(gaps.min() / parts, 1e-12 * values[-1]))


class Table:
    """A checked table of flows.

    Attributes
    ----------
    flows : xarray.DataArray
        As given, with dims ([report], strata..., origin, destination).
    strata, sources : tuple of str
        The names of the strata's dimensions, and the labels of the dim ``report``.
    origins, destinations : list of str
    drift : str or None
        The ordered stratum, which comes first.
    stayers : ndarray of bool, shape (origins, destinations)
        The cells whose origin is their destination.
    allowed : ndarray of bool, shape (origins, destinations)
        The cells that the plan may use.
    present : ndarray of bool, shape ([strata], origins, destinations)
        The allowed cells, less the pairs that do not exist in a stratum. `usable` is the same,
        but has the strata only if they differ.
    observed : ndarray of bool, shaped like `flows`
        The allowed cells that hold a number.
    singles : Singles or None
        The agents who stayed unmatched. With them the flows show the whole cost, and not only
        what is left beside origin and destination effects.
    attributes : Attributes or None
        Of the places. With them the effects are not centred, since they have a meaning.
    partial : Partial or None
        What is known of the blank cells.
    separated : list
        Zero flows that the quasi-likelihood's regression sets aside, since a covariate explains
        them fully: each a mask, and whether that holds only beside pair effects.
    """

    singles: Singles | None = None
    attributes: Attributes | None = None
    partial: Partial | None = None
    separated: Sequence[tuple[np.ndarray, bool]] = ()

    def __init__(
        self, flows: Any, diagonal: str = "exclude", drift: str | None = None, absent: Any = False
    ) -> None:
        if diagonal not in ("exclude", "include"):
            raise InputError(f"diagonal must be 'exclude' or 'include', not {diagonal!r}.")
        flows = labelled(flows, "flows")
        if flows.sizes.get("report") == 1:
            flows = flows.isel(report=0, drop=True)
        self.drift = drift
        self.origins: list[str] = flows["origin"].values.tolist()
        self.destinations: list[str] = flows["destination"].values.tolist()
        self.same_places = set(self.origins) == set(self.destinations)
        if self.same_places and self.origins != self.destinations:
            self.destinations = self.origins
            flows = flows.sel(destination=self.origins)
        self.flows: xr.DataArray = flows
        self.values: np.ndarray = np.ascontiguousarray(flows.values)
        self.sources = tuple(flows["report"].values.tolist()) if "report" in flows.dims else ()
        self.strata = tuple(str(dim) for dim in flows.dims[bool(self.sources) : -2])
        self.places = list(dict.fromkeys(self.origins + self.destinations))
        code = {place: k for k, place in enumerate(self.places)}
        self.stayers = np.equal.outer(
            range(len(self.origins)), [code[x] for x in self.destinations]
        )
        self._check_values()

        # Two different sets can share a label by chance, so there only empty cells are left out.
        moves_only = self.same_places or not (self.values[..., self.stayers] > 0).any()
        left_out = self.stayers & (diagonal == "exclude" and moves_only)
        self.allowed = ~left_out
        self.observed = ~np.isnan(self.values) & self.allowed
        self.counted = np.where(self.observed, self.values, 0.0)
        self.usable = self.allowed & ~np.asarray(absent, bool)
        self.present = np.broadcast_to(self.usable, self.seen.shape)
        self._kept: dict[Any, Any] = {}

    def _check_values(self) -> None:
        if min(self.stayers.shape) < 2 or self.values.size == 0:
            raise InputError("flows needs at least two origins and two destinations.")
        self.refuse(
            np.isinf(self.values) | (self.values < 0),
            "Flows must be finite and not negative; use NaN for a cell that was not observed.",
        )

    def check_something_moved(self) -> None:
        totals = self.roughly.sum(axis=(-2, -1))
        if self.sources:
            for report, total in zip(self.sources, totals, strict=True):
                if not total.any():
                    raise InputError(f"The report {report} holds no flow. Leave it out.")
            totals = totals.sum(axis=0)
        # Along a drift, a stratum that was not observed at all is filled in from its neighbours.
        skipped = ~self.informed.any(axis=(-2, -1)) & bool(self.drift and totals.any())
        for index in np.argwhere((totals == 0) & ~skipped):
            labels = (
                f"{d} {self.flows[d].values[i]}" for d, i in zip(self.strata, index, strict=True)
            )
            raise InputError(
                f"No flow between two places was observed in {', '.join(labels) or 'the table'}. "
                "Leave it out, or count the stayers with diagonal='include'."
            )

    def refuse(self, cells: np.ndarray, remedy: str) -> None:
        """Raise an error that names the first of the marked cells, if there is one."""
        if cells.any():
            index = np.unravel_index(cells.argmax(), cells.shape)
            name = cell_name(self.flows, map(int, index))
            raise InputError(f"The flow {name} is {self.values[index]:g}. {remedy}")

    @property
    def plan_dims(self) -> tuple[str, ...]:
        return (*self.strata, "origin", "destination")

    @property
    def is_large(self) -> bool:
        return self.allowed.size > LARGE

    @property
    def suits_products(self) -> bool:
        """Whether matrix products would save more time on it than they take to compile."""
        return self.seen.size >= FEWEST_FOR_PRODUCTS

    @cached_property
    def has_gaps(self) -> bool:
        return bool((self.present & ~self.observed).any())

    @cached_property
    def seen(self) -> np.ndarray:
        """The cells of the true table that some source observed."""
        return self.observed.any(axis=0) if self.sources else self.observed

    @property
    def constrained(self) -> str | None:
        """The one side whose effects are free, or "neither", if not both sides' are."""
        return self.attributes.constrained if self.attributes else None

    @property
    def informed(self) -> np.ndarray:
        """The cells that were seen, or are known to lie in a range or to be part of a sum."""
        if self.partial is None:
            return self.seen
        ranged = self.partial.has_range
        return self.seen | self.partial.in_sums | (ranged.any(axis=0) if self.sources else ranged)

    @property
    def roughly(self) -> np.ndarray:
        """`counted`, with a rough size for the other `informed` cells. It only centres priors."""
        if self.partial is None or self.sources:
            return self.counted
        return self.counted + self.partial.rough(self)

    @property
    def regressed(self) -> np.ndarray:
        """The cells that were seen and are not `separated`."""
        return self.seen & ~np.any([x for x, _ in self.separated], axis=0)

    @property
    def positive(self) -> np.ndarray:
        """The flows that are not zero."""
        return self.counted[self.counted > 0]

    @cached_property
    def typical(self) -> float:
        """The median of the flows that are not zero."""
        flows = self.positive if self.positive.size else self.roughly[self.roughly > 0]
        return float(np.median(flows))

    @property
    def _published(self) -> np.ndarray:
        """The numbers that show the table's unit: its cells or, if too few differ, any sums too."""
        if self.partial is None or np.unique(self.positive).size > FEWEST_FOR_UNIT:
            return self.positive
        sums = np.concatenate([self.partial.sums.round(6), self.partial.lower.ravel()])
        return np.concatenate([self.positive, sums[sums > 0]])

    @cached_property
    def resolution(self) -> float:
        """What one count is worth: 1 for counts, and next to nothing for measured amounts."""
        return resolution(self._published)

    @cached_property
    def is_counts(self) -> bool:
        return not (self._published % 1).any()

    @cached_property
    def pair_names(self) -> np.ndarray:
        """``DE->PL`` for each origin and destination."""
        return np.array([[f"{o}->{d}" for d in self.destinations] for o in self.origins], object)

    def largest(self, count: int) -> list[np.ndarray]:
        """The positions, in order, of the origins and of the destinations with most flow."""
        flows = self.counted.reshape(-1, *self.allowed.shape)
        sizes = [flows.sum(axis=(0, 2)), flows.sum(axis=(0, 1))]
        sizes = [sizes[0] + sizes[1]] * 2 if self.same_places else sizes
        return [np.sort(np.argsort(-x, kind="stable")[:count]) for x in sizes]

    def part(self, rows: np.ndarray, columns: np.ndarray) -> Table:
        """Some origins and destinations, with the whole table's units."""
        part, cells = object.__new__(Table), (..., *np.ix_(rows, columns))
        for name in (
            "drift",
            "same_places",
            "sources",
            "strata",
            "typical",
            "resolution",
            "is_counts",
        ):
            setattr(part, name, getattr(self, name))
        for name in ("values", "stayers", "allowed", "observed", "counted", "usable", "present"):
            setattr(part, name, getattr(self, name)[cells])
        part.flows, part._kept = self.flows.isel(origin=rows, destination=columns), {}
        part.origins = [self.origins[k] for k in rows]
        part.destinations = [self.destinations[k] for k in columns]
        part.places = list(dict.fromkeys(part.origins + part.destinations))
        return part

    def cell_names(self, mask: np.ndarray) -> list[str]:
        """Labels such as ``sender|2010|DE->PL`` for the marked cells."""
        names = self.pair_names
        for dim in reversed(self.flows.dims[:-2]):
            prefixes = np.array([f"{label}|" for label in self.flows[dim].values], object)
            names = np.add.outer(prefixes, names)
        return list(names[mask])

    def spread_pairs(self, values: Variable) -> Variable:
        """A matrix from one value for each allowed pair, with zeros elsewhere."""
        position = (np.cumsum(self.allowed) - 1).clip(0).reshape(self.allowed.shape)
        return values[..., data(position, "int64")] * data(self.allowed)

    def once[T](self, key: Any, compute: Callable[[], T]) -> T:
        """What a part works out from this table, kept for when it is asked again."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def matched(self, values: Any, what: str) -> xr.DataArray:
        """A table of facts about pairs, put in this table's order by its labels."""
        array = labelled(values, what)
        if extra := [dim for dim in array.dims if dim not in self.plan_dims]:
            raise InputError(
                f"{what} varies by {listing(extra)}, which is not a stratum of the flows."
            )
        for dim in array.dims:
            position = {str(label): k for k, label in enumerate(array[dim].values)}
            wanted = self.flows[dim].values
            if lacking := [label for label in wanted if str(label) not in position]:
                raise InputError(
                    f"{what} lacks the {dim} {listing(lacking)}; it has {listing(position)}. "
                    "Tables are matched by label, so give it the labels of the flows."
                )
            if (order := [position[str(label)] for label in wanted]) != list(range(len(position))):
                array = array.isel({dim: order})
            array = with_labels(array, dim, wanted)
        return array if array.dims in (self.plan_dims, PLACE_DIMS) else self.like_plan(array)

    def like_plan(self, array: xr.DataArray) -> xr.DataArray:
        """The array with every stratum."""
        like = self.flows.isel(report=0, drop=True) if self.sources else self.flows
        return array.broadcast_like(like).transpose(*self.plan_dims)

    def align(self, values: Any, name: str = "The table") -> np.ndarray:
        """Facts about pairs as an array in this table's order, matched by label.

        It has the strata's axes if the facts vary by any. Cells outside the model, such as the
        diagonal, hold the mean, so that no logarithm or power fails there.
        """
        array = self.matched(values, name)
        used = self.present.any(axis=tuple(range(self.present.ndim - array.ndim)))
        if (lacking := used & ~np.isfinite(array.values)).any():
            index = np.argwhere(lacking)[0]
            raise InputError(
                f"{name} has no finite value for {cell_name(array, index)}. Fill it in, or drop "
                "the place."
            )
        return np.where(used, array.values, array.values.mean(where=used))

    def by_place(
        self, values: pd.Series, dim: str, what: str, only_known: bool = False
    ) -> np.ndarray:
        """Values by label, with shape (strata..., origins or destinations), and NaN for none.

        The index has the place, and any strata under their names. With `only_known`, a label that
        the table lacks is refused.
        """
        index = values.index.to_frame(index=False)
        strata = [x for x in self.strata if x in index]
        if index.shape[1] == len(self.strata) + 1 and len(strata) < len(self.strata):
            strata, index = list(self.strata), index.set_axis([*self.strata, dim], axis=1)
        if len(rest := [x for x in index if x not in strata]) != 1:
            known = f", and by name any of {listing(self.strata)}" if self.strata else " alone"
            raise InputError(f"Label {what} by the place{known}, not by {listing(index)}.")
        keys = pd.MultiIndex.from_frame(index[strata + rest].astype(str))
        if keys.has_duplicates:
            raise InputError(f"{what} has {', '.join(keys[keys.duplicated()][0])} twice. Keep one.")
        labels = [self.flows[x].values.astype(str) for x in (*strata, dim)]
        for name, own, given in zip((*strata, dim), labels, keys.levels, strict=True):
            if only_known and len(unknown := given.difference(pd.Index(own))):
                raise InputError(
                    f"The flows have no {name} {listing(unknown)}, which {what} names. They have "
                    f"{listing(own, 12)}."
                )
        found = pd.Series(values.to_numpy(float, na_value=np.nan), keys)
        array = xr.DataArray(
            found.reindex(pd.MultiIndex.from_product(labels)).values.reshape(
                list(map(len, labels))
            ),
            dims=(*strata, dim),
        )
        others = {x: self.flows.sizes[x] for x in self.strata if x not in strata}
        return array.expand_dims(others).transpose(*self.strata, dim).values.copy()

    def by_cell(self, variable: Variable, dims: tuple[str, ...]) -> Variable:
        """A variable with some of the table's dims, shaped to broadcast against it."""
        if not dims:
            return variable
        return variable.dimshuffle([dims.index(x) if x in dims else "x" for x in self.flows.dims])
