"""Lists of neighbours in the GAL format of GeoDa, spdep and PySAL."""

import re

from pymc_iot.tables.messages import Source, quote

_START = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(?:\d+|0[ \t]+\d+[ \t]+[^\r\n]+)[ \t]*[\r\n]+\S+[ \t]+\d+\s*?[\r\n]"
)


def may_be_gal(data: bytes) -> bool:
    return bool(_START.match(data[:2000]))


def read_gal(text: str, source: Source) -> dict[str, list[str]]:
    """Each place's neighbours. A line with a place and a count comes before the line of them."""
    lines = [(n, line.split()) for n, line in enumerate(text.splitlines(), 1) if line.strip()]
    header = lines[0][1]
    size = header[len(header) > 1]
    remaining = iter(lines[1:])
    neighbours: dict[str, list[str]] = {}
    for number, cells in remaining:
        if len(cells) != 2 or not re.fullmatch("[0-9]{1,9}", cells[1]) or cells[0] in neighbours:
            raise source.error(
                f"a GAL file needs a new place and its count of neighbours here, not "
                f"{quote(' '.join(cells))}. Export it again.",
                f"line {number}",
            )
        place, count = cells[0], int(cells[1])
        neighbours[place] = next(remaining, (0, []))[1] if count else []
        if len(neighbours[place]) != count:
            raise source.error(
                f"the GAL file counts {count} neighbours of {quote(place)}, but lists "
                f"{len(neighbours[place])}. Export it again.",
                f"line {number}",
            )
    unknown = {other for others in neighbours.values() for other in others} - set(neighbours)
    if unknown or str(len(neighbours)) != size:
        lacking = f", without {quote(min(unknown))}" if unknown else ""
        raise source.error(
            f"the GAL file counts {size} places, and lists {len(neighbours)}{lacking}. "
            "Export it again."
        )
    return neighbours
