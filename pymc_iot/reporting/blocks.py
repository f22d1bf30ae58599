"""What a page is made of. All text in these is plain, and the template escapes it."""

import base64
import gzip
import io
import json
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import matplotlib.style
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from pymc_iot.analysis.contraction import PRIOR_DRIVEN, UNDETERMINED
from pymc_iot.reporting import style
from pymc_iot.reporting.study import Study

type Cell = str | tuple[str, str]
"""Text, or an estimate and its interval."""

MOST_ROWS = 32_000
WRITTEN_ROWS = 400
"""A table's further rows are packed, for the page's script to search and download."""
MOST_PACKED = 600_000
DOUBTFUL = (PRIOR_DRIVEN, UNDETERMINED)
"""A row that ends in one of these is grey."""
LARGEST_SVG = 300_000
"""Bytes. A drawing grows with its table, and a picture in pixels does not."""
# Text stays text, so the browser's fonts draw any script; and the same fit gives the same bytes.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "pymc-iot", "font.size": 9.5}


@dataclass(frozen=True)
class Text:
    text: str
    kind: str = "paragraph"
    """Or "heading", "note", "warning", "methods" or "code"."""


@dataclass(frozen=True)
class Bullets:
    lines: Sequence[str]
    kind: ClassVar = "bullets"


@dataclass(frozen=True)
class Facts:
    pairs: Sequence[tuple[str, str]]
    kind: ClassVar = "facts"


@dataclass(frozen=True)
class Listing:
    headers: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    align: str
    """A letter for each column: l for text, r for numbers."""
    shown: int = 12
    """Further rows are folded away."""
    name: str = ""
    """Of its download. By default, the heading above it."""
    total: int = 0
    """How many rows the whole table has, if these are only its first."""
    elsewhere: str = ""
    """What gives the whole table."""
    kind: ClassVar = "table"

    @property
    def written(self) -> Sequence[Sequence[Cell]]:
        return self.rows[:WRITTEN_ROWS]

    @property
    def whole(self) -> int:
        return max(self.total, len(self.rows))

    @cached_property
    def further(self) -> tuple[str, int]:
        """As many of the unwritten rows as there is room for, packed; and all the rows held."""
        rows = self.rows[WRITTEN_ROWS:]
        while rows:
            content = json.dumps([[row[-1] in DOUBTFUL, *row] for row in rows])
            if len(text := packed(content.encode())) <= MOST_PACKED:
                return text, WRITTEN_ROWS + len(rows)
            rows = rows[: int(0.95 * len(rows) * MOST_PACKED / len(text))]
        return "", len(self.written)


@dataclass(frozen=True)
class Picture:
    source: str
    title: str
    caption: str


@dataclass(frozen=True)
class Pictures:
    pictures: Sequence[Picture]
    kind: ClassVar = "pictures"


type Block = Text | Bullets | Facts | Listing | Pictures


def packed(data: bytes) -> str:
    """Compressed and in Base64, so that nothing in it can be read as markup."""
    return base64.b64encode(gzip.compress(data, compresslevel=4, mtime=0)).decode()


def heading(text: str) -> Text:
    return Text(text, "heading")


def note(text: str) -> Text:
    return Text(text, "note")


def draw(figure: Figure) -> tuple[str, bytes]:
    """The kind of image and its content: SVG, unless that is too large."""
    buffer, kind = io.BytesIO(), "svg+xml"
    # Left to itself, `savefig` would draw the whole figure just to lay it out.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    if buffer.tell() > LARGEST_SVG:
        buffer, kind = io.BytesIO(), "jpeg"
        figure.savefig(buffer, format=kind, dpi=150, pil_kwargs={"quality": 85})
    return kind, buffer.getvalue()


def picture(plot: Callable[..., Any], study: Study, caption: str, **options: Any) -> Picture:
    """Draw a plot as an image that lives in the page, whatever the user's Matplotlib style."""
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does")
        figure = FigureCanvasSVG(Figure(figsize=style.SIZE, dpi=72, layout="constrained")).figure
        ax = plot(study, figure.add_subplot(), **options)
        kind, content = draw(figure)
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return Picture(source, ax.get_title("left").replace(r"\$", "$"), caption)
