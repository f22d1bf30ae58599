"""A data frame whose text stays text in LaTeX, Markdown and spreadsheets."""

import math
import re
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import pandas as pd

from pymc_iot.tables.writing import write_excel

_LATEX = str.maketrans(
    {x: "\\" + x for x in "&%$#_{}"}
    # After the end of a row, LaTeX would read these as the options of \\.
    | {x: f"{{{x}}}" for x in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
    }
)
# An underscore inside a word has no meaning in Markdown.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", " ".join(text.splitlines()))


def _number(value: float) -> str:
    """At least three significant digits, and three decimals where a journal would print them."""
    if not math.isfinite(value) or 0 < abs(value) < 1e-6:
        return f"{value:.2e}"
    size = math.floor(math.log10(abs(value) or 1))
    return f"{value:.{max(2 - size, 3 if size < 1 else 1)}f}"


class Exportable(pd.DataFrame):
    """A data frame that is safe to hand in. By default pandas escapes no label."""

    @property
    def _constructor(self) -> type["Exportable"]:
        return Exportable

    def as_text(self, escape: Callable[[str], str] = str, float_format: Any = None) -> pd.DataFrame:
        """Each cell as it is printed. `float_format` is a function, or like ``"%.2f"``."""
        number = float_format.__mod__ if isinstance(float_format, str) else float_format or _number

        def cell(value: Any) -> str:
            if pd.isna(value):
                return ""
            if isinstance(value, Integral):
                return f"{value:,}"
            return number(float(value)) if isinstance(value, Real) else escape(str(value))

        def label(value: Any) -> str | None:
            return None if value is None else escape(str(value))

        text = pd.DataFrame(self).map(cell).rename(index=label, columns=label)
        return text.rename_axis(index=label, columns=label)

    def __repr__(self) -> str:
        return self.as_text().to_string()

    def _repr_html_(self) -> str:
        return str(self.as_text().to_html())

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """As pandas's, but every label is escaped unless ``escape=False``. It needs booktabs."""
        escape = str if options.pop("escape", True) is False else lambda x: x.translate(_LATEX)
        chosen = self[list(options.pop("columns", self.columns))]
        text = chosen.as_text(escape, options.pop("float_format", None))
        text = text.replace(r"^-(?=\d)", "$-$", regex=True)
        align = "l" * self.index.nlevels * options.get("index", True) + "r" * text.shape[1]
        usual = {"column_format": align, "multirow": False, "index_names": False}
        return text.to_latex(buf, escape=False, **usual | options)

    def to_markdown(self, buf: Any = None, **options: Any) -> Any:
        """As pandas's, with a column for each level of the index, and every label escaped."""
        spec = options.pop("floatfmt", None)
        text = self.as_text(_markdown, spec and (lambda x: format(x, spec)))
        levels = self.index.nlevels * options.pop("index", True)
        if levels:
            text = text.reset_index(allow_duplicates=True)
            first = text.iloc[:, 0]
            text.isetitem(0, first.mask(first.eq(first.shift()) & (levels > 1), ""))
        align = ["left"] * levels + ["right"] * self.shape[1]
        usual = {"disable_numparse": True, "colalign": align}
        return text.to_markdown(buf, index=False, **usual | options)

    def to_excel(self, excel_writer: Any, **options: Any) -> None:
        """As pandas's, but no label becomes a formula. Numbers stay numbers."""
        write_excel(self, excel_writer, **options)
