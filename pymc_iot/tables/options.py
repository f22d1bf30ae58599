"""The choices that a user can make about how a file is read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from pymc_iot.errors import InputError
from pymc_iot.tables.messages import option
from pymc_iot.tables.text.cells import clean

type Names = str | Iterable[str] | None
type Conditions = Mapping[str, str] | Names

_CHOICES = {
    "rows": ("origin", "destination"),
    "absent": ("zero", "missing"),
    "repeats": ("sum", "count"),
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_flows`, in one form each."""

    origin: str | None = None
    destination: str | None = None
    value: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    where: Mapping[str, str] = field(default_factory=dict)
    sheet: str | int | None = None
    table: str | None = None
    rows: str | None = None
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    repeats: str | None = None
    absent: str | None = None
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    totals: bool = False
    total_labels: tuple[str, ...] = ()
    # Whether something else, such as a file of totals, says what the flows are.
    may_be_blank: bool = False
    # False for covariates: they may be negative, do not add up, and may ignore strata.
    flows: bool = True
    # Columns that the same command reads for something else, so that no note calls them unread.
    read_elsewhere: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *choices):
                raise InputError(
                    f"{option(name)} must be {choices[0]!r} or {choices[1]!r}, not {given!r}."
                )
        if taken := {"origin", "destination", "flow"} & set(self.by):
            raise InputError(f"{option('by')} cannot name {taken.pop()!r}, which is not a stratum.")
        if self.repeats == "count" and self.value:
            raise InputError(f"To add up a column, use {option('repeats', 'sum')}, not 'count'.")
        if self.flows and "report" in self.by and len(self.value) > 1:
            raise InputError("Reports come from several value columns or from by=report, not both.")


def given_options(arguments: Mapping[str, Any], *, flows: bool) -> Options:
    """The options, from a reader's arguments as the user wrote them."""
    given = {name: value for name, value in arguments.items() if value is not None}
    if unknown := given.keys() - {known.name for known in fields(Options)}:
        raise InputError(f"{min(unknown)}= is not an option for reading a table.")
    for name in given.keys() & {"value", "by", "drop", "keep", "missing"}:
        given[name] = names(given[name])
    for name in given.keys() & {"origin", "destination", "table"}:
        given[name] = str(given[name])
    if not isinstance(totals := given.get("totals", False), bool):
        given |= {"totals": True, "total_labels": names(totals)}
    given["by"] = tuple(sorted(given.get("by", ()), key=lambda name: name != "report"))
    given["where"] = conditions(given.get("where"))
    return Options(**given, flows=flows)


def names(given: Names) -> tuple[str, ...]:
    """One name or several, as distinct strings."""
    if given is None:
        return ()
    several = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    return tuple(dict.fromkeys(clean(str(name)) for name in several))


def conditions(given: Conditions) -> dict[str, str]:
    """A mapping, or strings like ``sex=T``, as a dict."""
    if isinstance(given, Mapping):
        return {str(column): clean(str(value)) for column, value in given.items()}
    found: dict[str, str] = {}
    for condition in names(given):
        column, equals, value = condition.partition("=")
        if not equals or column in found:
            raise InputError(
                f"{option('where')} takes one COLUMN=VALUE for each column, not {condition!r}."
            )
        found[column] = value.strip()
    return found
