"""The one reader of labels as times: for drifts, lags, forecasts, and the order of bands."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_iot.errors import InputError
from pymc_iot.tables.messages import quote, quoted

REMEDY = "Write dates like 2022-01-31, months like 2022-01, and quarters like 2022Q1."

# Python's own names would follow the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_YEAR = r"(?P<y>(?:1[89]|2[01])\d\d)"
_ANY_YEAR = r"(?P<y>(?:1[89]|2[01])?\d\d)"
_NAME = rf"(?P<m>{'|'.join(f'{x}|{x[:3]}' for x in _MONTHS)}|sept)\.?"
_M, _D, _GAP = r"(?P<m>\d\d?)", r"(?P<d>\d\d?)", r"[-/_.,:' ]{0,2}"
_CLOCK = r"(?:[ t](?P<clock>\d\d?:\d\d.*))?"
_DATES = [
    form + _CLOCK
    for form in (
        rf"{_YEAR}[-/._]{_M}[-/._]{_D}",
        rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)",
        rf"{_D}[-/.] ?{_M}[-/.] ?{_ANY_YEAR}",
        rf"{_M}[-/]{_D}[-/]{_ANY_YEAR}",
        r"(?P<y>\d\d)[-/]?(?P<m>\d\d)[-/]?(?P<d>\d\d)",
        rf"{_D}(?P<m>\d\d){_YEAR}",
        rf"{_M}(?P<d>\d\d){_YEAR}",
        rf"{_D}(?:st|nd|rd|th)?{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_NAME}{_GAP}{_D}(?:st|nd|rd|th)?[-/, ]+{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_D}",
    )
]
_PARTS = [
    (form, count)
    for unit, count in (
        ("q|qtr|quarter|t|k", 4),
        ("h|s", 2),
        ("m|month", 12),
        ("w|wk|week|kw", 52),
    )
    for form in (
        rf"(?:fy ?)?{_YEAR}{_GAP}(?:{unit}) ?{_M}",
        rf"(?:{unit}) ?{_M}{_GAP}(?:fy ?)?{_YEAR}",
        rf"{_M}(?:st|nd|rd|th|\.)? ?(?:{unit}){_GAP}{_YEAR}",
    )
] + [
    (rf"q(?P<m>[1-4]){_GAP}(?:fy ?)?(?P<y>\d\d)", 4),
    (r"(?P<m>[1-4])q(?P<y>\d\d)", 4),
    (rf"(?:fy ?)?(?P<y>\d\d){_GAP}q(?P<m>[1-4])", 4),
    (rf"{_NAME}{_GAP}{_YEAR}", 12),
    (rf"{_YEAR}{_GAP}{_NAME}", 12),
    (rf"{_M}[-/.]{_YEAR}", 12),
    (rf"(?P<m>\d\d){_YEAR}", 12),
]
_SHORT_MONTH = rf"{_NAME}{_GAP}(?P<y>\d\d)"
_NUMBERED = re.compile(
    r"(?P<before>\D*?)(?P<number>(?:(?<![^\s(\[])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?P<after>.*)"
)
_BELOW = re.compile(r"[<≤]=?|-inf|(?<![a-z])(?:under|below|less than|up to|lt|le)(?![a-z])")
_ABOVE = re.compile(r"[>≥]=?|(?<![a-z])(?:over|above|more than|gt|ge)(?![a-z])")
_DAY = 86_400


@dataclass(frozen=True)
class Times:
    """Where each label lies on an axis, in a unit that makes regular periods evenly spaced."""

    positions: np.ndarray
    spell: Callable[[int], str] | None = None
    """The label of another position, written as the given ones are."""
    is_calendar: bool = True

    @property
    def order(self) -> np.ndarray:
        return np.argsort(self.positions, kind="stable")

    @property
    def gaps(self) -> np.ndarray:
        return np.diff(np.sort(self.positions))

    @property
    def usual_gap(self) -> float:
        return float(np.quantile(self.gaps, 0.5, method="lower"))

    @property
    def counts(self) -> np.ndarray:
        """The periods since the first label. A period is the longest step that divides each gap."""
        gaps = self.gaps
        step = gaps.min() if (gaps % 1).any() else np.gcd.reduce(gaps.astype(np.int64))
        return ((self.positions - self.positions.min()) / step).round(1)

    def earlier(self, periods: float) -> np.ndarray:
        """The index of the label that lies so many periods before each, or else -1."""
        return pd.Index(self.counts).get_indexer((self.counts - periods).round(1))

    def is_beyond(self, periods: float) -> np.ndarray:
        """Whether so many periods before each label lies outside the span of all."""
        return (self.counts < periods) | (self.counts - periods > self.counts.max())


def read_times(labels: Iterable[object], what: str) -> Times | None:
    """The labels as times, numbers or bands; None if they are only words.

    Raises an `InputError`, in which `what` names the labels, if they can be read in two ways.
    """
    texts = [str(label).strip() for label in labels]
    if len(texts) < 2:
        return None
    try:
        times = _calendar(texts) or _numbered(texts)
        if times is None and sum(bool(re.search(_YEAR, x)) for x in texts) > 1:
            _check_years_rise(texts)
        if times is not None and not times.gaps.all():
            twins = times.order[times.gaps.argmin() + np.arange(2)]
            raise InputError(f"{quoted(texts[k] for k in twins)} are the same time")
    except InputError as error:
        raise InputError(f"{what} cannot be put in order: {error}. {REMEDY}") from None
    return times


def natural_order(labels: Iterable[object]) -> np.ndarray | None:
    """The positions that sort times, or labels such as ``10``, ``5-9``, ``<5`` or ``age 10``."""
    texts = [str(label).strip() for label in labels]
    try:
        times = read_times(texts, "")
    except InputError:  # Codes of places may only look like dates.
        times = _numbered(texts)
    return None if times is None else times.order


def _matches(form: str, texts: Sequence[str]) -> list[re.Match[str]]:
    """A match for every text, or else none."""
    found = []
    for text in texts:
        if not (match := re.fullmatch(form, text, re.IGNORECASE)):
            return []
        found.append(match)
    return found


def _field(match: re.Match[str], name: str) -> int:
    text = match[name]
    if not text.isdigit():
        return 1 + [x[:3] for x in _MONTHS].index(text[:3].lower())
    if name == "y" and len(text) == 2:  # as strptime has it
        return int(text) + (1900 if int(text) > 68 else 2000)
    return int(text)


def _respelled(found: list[re.Match[str]], **fields: int) -> str:
    """One of the labels, with other numbers in its fields."""
    text = found[0].string
    for name in sorted(fields, key=found[0].start, reverse=True):
        written, number = [x[name] for x in found], fields[name]
        if not written[0].isdigit():
            new = _MONTHS[number - 1][: None if max(map(len, written)) > 4 else 3]
            new = new if written[0].islower() else new.upper() if text.isupper() else new.title()
        else:
            width = min(map(len, written))
            new = f"{number % 100 if width == 2 else number:0{width}}"
        text = text[: found[0].start(name)] + new + text[found[0].end(name) :]
    return text


def _calendar(texts: list[str]) -> Times | None:
    found = _matches(rf"{_YEAR}[-/_:]?(?P<m>\d\d?|(?:1[89]|2[01])\d\d)(?:\.0)?", texts)
    if found and (times := _year_and_number(found)):
        return times
    for form, count in _PARTS:
        if found := _matches(form, texts):
            with suppress(ValueError):
                return _parts_of_years(found, count)
    if times := _dates(texts):
        return times
    if found := _matches(_SHORT_MONTH, texts):
        times = _parts_of_years(found, 12)
        if len(texts) > 2 and not np.ptp(times.gaps):
            return times
        raise InputError(f"the number in {quote(texts[0])} may be a day or a year")
    found = _matches(rf"{_YEAR}\.(?P<m>0[1-9]|1[0-2]?|[2-9])", texts)
    if found and all(len(x["m"]) == 2 for x in found):
        return _parts_of_years(found, 12)
    may_be_quarters = len({x["y"] for x in found}) > 1 and all(x["m"] < "5" for x in found)
    if may_be_quarters or any(len(x["m"]) > 1 for x in found):
        raise InputError(f"{quote(texts[0])} may be a decimal, a month or a quarter")
    if found := _matches(r"(?:fy ?|')?(?P<y>\d\d)", texts):
        years = sorted(int(x["y"]) for x in found)
        if years[0] < 10 and years[-1] >= 90 and max(np.diff(years)) > 50:
            raise InputError(f"{years[0]:02} may be a year before {years[-1]}, or after it")
    forms = [*_DATES, *(form for form, _ in _PARTS), rf"{_YEAR}[-/](?:0\d|1[0-2])"]
    for text in (x for x in texts if not x.isdigit()):
        if any(_matches(form, [text]) for form in forms):
            others = [x for x in texts if x != text]
            raise InputError(f"no one form of date fits {quote(text)} and {quoted(others, 12)}")
    return _in_cycle(texts, _MONTHS) or _in_cycle(texts, _WEEKDAYS)


def _year_and_number(found: list[re.Match[str]]) -> Times | None:
    """Labels such as 202110 and 2021-10, whose last part has no unit."""
    years, parts = (np.array([int(x[name]) for x in found]) for name in "ym")
    widths, spans = {len(x["m"]) for x in found}, (parts - years) % 100
    is_bare = found[0].end("y") == found[0].start("m")
    if 1 not in widths and len(set(years)) == len(years):
        # Spans of years, such as 2019-20.
        if not np.ptp(spans) and spans[0] <= 25:
            span, modulus = int(spans[0]), 10 ** max(widths)
            return Times(years * 1.0, lambda y: _respelled(found, y=y, m=(y + span) % modulus))
        if parts.max() > 12 and not is_bare:
            return Times(years * 1.0)
    if is_bare and widths == {1}:
        # Stata and R count days with five digits too, but those do not stop at 4.
        if len(set(years)) == 1 or not set(parts) <= {1, 2, 3, 4}:
            return None
        if parts.max() > 2:
            return _parts_of_years(found, 4)
    if len(set(years)) > 1 and set(parts) in ({1, 2}, {1, 2, 3, 4}) and (is_bare or 1 in widths):
        raise InputError(f"{quote(found[0].string)} may be a month, a quarter or a half")
    with suppress(ValueError):
        return _parts_of_years(found, 12 if parts.max() <= 12 else 52)
    return None


def _parts_of_years(found: list[re.Match[str]], count: int) -> Times:
    """Halves, quarters, months or weeks, of which a year has `count`."""
    fields = [(_field(x, "y"), _field(x, "m")) for x in found]
    # Stata's years have 52 weeks, written like 2020w5. Other weeks are ISO's.
    if count == 52 and not (_matches(r"(?-i:\d+w\d+)", [x.string for x in found])):

        def week(position: int) -> str:
            year, number, _ = date.fromordinal(7 * position + 1).isocalendar()
            return _respelled(found, y=year, m=number)

        weeks = [date.fromisocalendar(year, part, 1).toordinal() // 7 for year, part in fields]
        return Times(np.array(weeks, float), week)
    if not all(1 <= part <= count for _, part in fields):
        raise ValueError
    positions = np.array([year * count + part - 1 for year, part in fields], float)
    return Times(positions, lambda x: _respelled(found, y=x // count, m=x % count + 1))


def _dates(texts: list[str]) -> Times | None:
    readings = []
    for form in _DATES:
        if found := _matches(form, texts):
            with suppress(ValueError):
                readings.append(_days(found))
    if len(readings) < 2:
        return readings[0] if readings else None
    first = readings[0]
    if all(np.array_equal(x.positions, first.positions) for x in readings):
        return first
    for other in readings[1:]:
        is_alike = np.allclose(first.gaps * other.usual_gap, other.gaps * first.usual_gap)
        if not (is_alike and np.array_equal(first.order, other.order)):
            raise InputError(f"in dates such as {quote(texts[0])}, the day or month may come first")
    return Times(first.positions)  # The readings differ only in what comes next.


def _days(found: list[re.Match[str]]) -> Times:
    written = [f"{date(*(_field(x, k) for k in 'ymd'))} {x['clock'] or ''}" for x in found]
    stamps = pd.DatetimeIndex([pd.Timestamp(x).tz_localize(None) for x in written])
    seconds = ((stamps - pd.Timestamp(0)) / pd.Timedelta(seconds=1)).to_numpy()

    def spell(stamp: pd.Timestamp) -> str:
        return _respelled(found, y=stamp.year, m=stamp.month, d=stamp.day)

    if np.ptp(seconds % _DAY):
        return Times(seconds, lambda x: str(pd.Timestamp(x, unit="s")))
    if np.ptp(stamps.day) and not stamps.is_month_end.all():
        return Times(seconds // _DAY, lambda x: spell(pd.Timestamp(x, unit="D")))
    day = 31 if stamps.is_month_end.all() else int(stamps.day[0])
    return Times(
        (12.0 * stamps.year + stamps.month - 1).to_numpy(),
        lambda x: spell(pd.Timestamp(x // 12, x % 12 + 1, 1) + pd.DateOffset(day=day)),
    )


def _in_cycle(texts: list[str], names: Sequence[str]) -> Times | None:
    """Months without a year, or days of the week."""
    numbers = {x[:end]: k for k, x in enumerate(names) for end in (3, 4, None)}
    keys = [text.lower().removesuffix(".") for text in texts]
    if not numbers.keys() >= set(keys):
        return None
    positions, count = np.array([numbers[key] for key in keys], float), len(names)
    if len(keys) <= count and (np.diff(positions) % count == 1).all():
        return Times(positions[0] + np.arange(len(keys)))
    if len(keys) < count and np.ptp(positions) == count - 1 and np.diff(positions).min() < 0:
        raise InputError(f"it is not clear which of {quoted(texts, 12)} comes first")
    return Times(positions)


def _numbered(texts: list[str]) -> Times | None:
    """Labels that each have their own number, after the same words. A band lies at its start."""
    keys, prefixes = [], set()
    for text in texts:
        if not (parts := _NUMBERED.fullmatch(re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", text.lower()))):
            return None
        before = parts["before"]
        side = -1 if _BELOW.search(before) else 1 if _ABOVE.search(before) else 0
        prefix = re.sub(r"[\W_]", "", _ABOVE.sub("", _BELOW.sub("", before)))
        if prefix or not side:  # "under 5" may stand beside "age 5-9"
            prefixes.add(prefix)
        later = re.findall(r"\d+(?:\.\d+)?", parts["after"])
        keys.append((float(parts["number"]), side, *map(float, later)))
    if len(prefixes) > 1 or len(set(keys)) < len(keys):
        return None
    # In "wave 1, 2020" the first number is not the one that counts most.
    if len({key[-1] for key in keys if len(key) > 2 and key[0] <= 53 and key[-1] >= 1800}) > 1:
        if any(len(key) != 3 for key in keys):
            return None
        keys = [key[::-1] for key in keys]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    starts = np.array([keys[k][0] for k in order])
    if len(keys) > 2 and keys[order[0]][1] < 0:
        start = starts[1] - (starts[2] - starts[1])
        starts[0] = max(start, 0) if starts[0] > 0 else start
    starts = starts if np.diff(starts).min() > 0 else np.arange(len(keys), dtype=float)
    return Times(starts[np.argsort(order)], is_calendar=False)


def _check_years_rise(texts: list[str]) -> None:
    """Labels such as "Spring 2020" keep their order, unless their years show it to be wrong."""
    dated = [(match[0], text) for text in texts if (match := re.search(_YEAR, text))]
    for (year, text), (next_year, next_text) in pairwise(dated):
        if next_year < year:
            raise InputError(f"{quote(text)} is listed before {quote(next_text)}")
