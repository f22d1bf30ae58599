"""Numbers and names as a reader would write them."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import xarray as xr

MISSING = "\N{EM DASH}"
MINUS = "\N{MINUS SIGN}"


def number(value: float, digits: int = 3) -> str:
    """A value to a few significant digits, with no exponent unless it is extreme."""
    if not math.isfinite(value):
        return MISSING
    rounded = float(f"{value:.{digits}g}")
    if rounded == 0:
        return "0"
    if not 1e-6 <= abs(rounded) < 1e15:
        return f"{rounded:.{digits}g}".replace("-", MINUS)
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(rounded))))
    return f"{rounded:,.{decimals}f}".replace("-", MINUS)


def recorded(value: float) -> str:
    """A figure from the user's table, which they will want to recognise."""
    if not math.isfinite(value):
        return MISSING
    return f"{value:,.0f}" if value == round(value) or value >= 1e5 else f"{value:,.6g}"


def estimate(centre: float, lower: float, upper: float, *, unit: str = "") -> tuple[str, str]:
    """An estimate and its interval, with digits enough to tell the interval's ends apart."""
    width = upper - lower

    def rounded(value: float) -> str:
        if not (0 < width < math.inf and 0 < abs(value) < math.inf):
            return number(value) + unit
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(width)) + 2
        return number(value, min(max(digits, 2), 6)) + unit

    middle, low, high = map(rounded, (centre, lower, upper))
    return middle, f"{low} to {high}"


def with_interval(centre: float, lower: float, upper: float) -> str:
    return "{} ({})".format(*estimate(centre, lower, upper))


def percent(share: float) -> str:
    return f"{share:.0%}" if math.isfinite(share) else MISSING


def counted(count: int, singular: str, plural: str | None = None) -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def listed(names: Iterable[Any], limit: int = 6) -> str:
    """``A, B and C``, or the first few and how many more."""
    texts = [str(name) for name in names]
    if len(texts) > limit:
        texts[limit:] = [f"{len(texts) - limit:,} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def sentence(phrase: str) -> str:
    return f"{phrase[:1].upper()}{phrase[1:]}."


def arrows(label: str) -> str:
    return label.replace("<->", " \N{LEFT RIGHT ARROW} ").replace("->", " \N{RIGHTWARDS ARROW} ")


def inside(name: str) -> str:
    """``DE->PL`` from ``f[DE->PL]``."""
    return name.partition("[")[2].removesuffix("]")


def cells(array: xr.DataArray, indices: Iterable[Iterable[int]]) -> Iterator[str]:
    """Cells of a table, each with its report and strata in brackets."""
    labels = [[str(x) for x in array[dim].values] for dim in array.dims]
    for index in indices:
        *layers, origin, destination = (x[i] for x, i in zip(labels, index, strict=True))
        within = f" ({', '.join(layers)})" if layers else ""
        yield f"{origin} \N{RIGHTWARDS ARROW} {destination}{within}"


def cell(array: xr.DataArray, index: Iterable[int]) -> str:
    return next(cells(array, [index]))
