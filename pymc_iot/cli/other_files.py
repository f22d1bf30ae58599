"""Read the files beside the flows, each with the options that ``--read`` gives it."""

import inspect
import logging
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from pymc_iot.errors import InputError

logger = logging.getLogger(__name__)

_LISTS = ("columns", "value", "by", "drop", "missing", "where", "keep", "totals")


def show_notes(file: str, attrs: Any) -> None:
    for note in attrs.get("notes", "").splitlines():
        logger.info("%s: %s", file, note)


def read_other(reader: Callable[..., Any], file: str, args: Namespace, **options: Any) -> Any:
    """Read a file other than the flows, with the options that --read gives it."""
    known = list(inspect.signature(reader).parameters)[1:]
    for text in (text for name, *texts in args.read if name == file for text in texts):
        name, _, value = text.partition("=")
        if name not in known or not value or (name == "directed" and value not in ("yes", "no")):
            raise InputError(
                f"--read {file}: {text!r} must be OPTION=VALUE, for one of {', '.join(known)}"
                f"{' (yes or no for directed)' if 'directed' in known else ''}."
            )
        options[name] = (
            value == "yes" if name == "directed" else value.split(",") if name in _LISTS else value
        )
    try:
        return reader(file, **options)
    except InputError as error:
        hint = f" For this file, --flag VALUE is written --read {file} flag=VALUE."
        names_flag = "--" in str(error).replace("--read", "")
        raise InputError(f"{error}{hint if names_flag else ''}") from None


def read_groups(
    path: str, columns: Sequence[str] = (), sheet: str | None = None, encoding: str | None = None
) -> dict[str, str]:
    """Each place's group, from two columns under a row of headings."""
    from pymc_iot.tables.options import Options
    from pymc_iot.tables.records import Records

    records = Records(path, Options(sheet=sheet, encoding=encoding))
    grid, groups = records.grid, dict[str, str]()
    if len(names := records.matching(columns, "columns=") or [*filter(None, records.names)]) != 2:
        raise grid.source.error(
            f"it has {len(names)} columns with headings. Give two: a place, and then its group. "
            f"Or choose them, with --read {path} columns=PLACE,GROUP."
        )
    cells = records.texts(names[0]), records.categories(names[1])
    for row, place, group in zip(records.rows, *cells, strict=True):
        if not (place and group) or groups.setdefault(place, group) != group:
            raise grid.source.error("give each place exactly one group.", grid.at(row))
    show_notes(path, grid.source.attrs())
    return groups
