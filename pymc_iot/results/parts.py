"""One named part of a larger model's result, as a result by itself."""

from typing import Any

import xarray as xr

from pymc_iot.errors import InputError
from pymc_iot.tables.messages import listing

_TABLE = "::flow_table"


def part_names(idata: Any) -> list[str]:
    """Those that `build_model` was given as ``name``."""
    if not isinstance(idata, xr.DataTree) or "constant_data" not in idata.children:
        return []
    names = map(str, idata["constant_data"].data_vars)
    return [x.removesuffix(_TABLE) for x in names if x.endswith(_TABLE)]


def part(idata: xr.DataTree, name: str) -> xr.DataTree:
    """One transport model of a larger model's result, under the names that it would have alone.

    Every analysis function takes what this returns. If there is only one part, they take the whole
    result too.

    Parameters
    ----------
    idata : xarray.DataTree
        The result of sampling a model to which `build_model` added parts.
    name : str
        The part's name.

    Returns
    -------
    xarray.DataTree
        With ``beta`` for ``north::beta``, and so on. The sampler's statistics are the whole
        model's, and ``log_prior`` keeps the variables that belong to no part.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     _ = iot.build_model(flows, iot.GraphCost(borders), name="europe")
    ...     whole = iot.sample(draws=50, tune=50, chains=1, random_seed=1, progressbar=False)
    >>> iot.part(whole, "europe")["posterior"]["p"].dims
    ('chain', 'draw', 'origin')
    """
    if name not in (names := part_names(idata)):
        known = f"It has {listing(names)}" if names else "Name one with build_model(..., name=)"
        raise InputError(f"This result has no part named {name!r}. {known}.")
    prefix, groups = f"{name}::", {"/": xr.Dataset(attrs=idata.attrs | {"part": name})}
    for key, child in idata.children.items():
        group = child.to_dataset()
        own = [x for x in group.data_vars if str(x).startswith(prefix)]
        if key == "log_prior":
            own += [
                x for x in group.data_vars if not str(x).startswith(tuple(f"{y}::" for y in names))
            ]
        if key.endswith("sample_stats") or key in ("coordinates", "cross_validation"):
            groups[key] = group
        elif own:
            group = group[own]
            keys = {*group.variables, *group.dims}
            plain = {x: str(x).removeprefix(prefix) for x in keys if str(x).startswith(prefix)}
            clashes = {x: f"enclosing {x}" for x in keys & set(plain.values())}
            groups[key] = group.rename(clashes).rename(plain)
    return xr.DataTree.from_dict(groups)


def sole_part(idata: Any) -> Any:
    """The result itself or, if it has named parts and no unnamed model, the only part."""
    if not (names := part_names(idata)) or "flow_table" in idata["constant_data"]:
        return idata
    if len(names) > 1:
        raise InputError(
            f"This result has the parts {listing(names)}. Choose one, as "
            f"iot.part(idata, {names[0]!r})."
        )
    return part(idata, names[0])
