"""Give each place in a list one spelling."""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from pymc_iot.tables.layouts.entries import Labels
from pymc_iot.tables.messages import Source, listing, quote, quoted
from pymc_iot.tables.text.cells import fold
from pymc_iot.tables.text.places import match_spellings


def one_spelling(
    origins: Labels, destinations: Labels, source: Source, is_graph: bool = False
) -> tuple[Labels, Labels]:
    """Match the two ends' labels, then merge BIRCH with Birch, unless a row links the two."""
    first, second = match_spellings(origins.names, destinations.names, source)
    ends = origins.renamed(first), destinations.renamed(second)
    alike = defaultdict(list)
    for label in dict.fromkeys(first + second):
        alike[_key(label)].append(label)
    groups = [group for group in alike.values() if len(group) > 1]
    if not groups:
        return ends
    variants = {label for group in groups for label in group}
    both = np.flatnonzero(ends[0].among(variants) & ends[1].among(variants))
    pairs = np.unique(np.stack([end.index[both] for end in ends]), axis=1).T
    named = ((ends[0].names[i], ends[1].names[j]) for i, j in pairs)
    linked = {_key(a) for a, b in named if a != b and _key(a) == _key(b)}
    uses: dict[str, int] = defaultdict(int)
    for end in ends:
        for label, count in zip(end.names, np.bincount(end.index), strict=False):
            uses[label] += int(count)
    spelling: dict[str, str] = {}
    for group in (group for group in groups if _key(group[0]) not in linked):
        if sum(label.isascii() and label.isdigit() for label in group) < 2:
            kept = max(
                group, key=lambda label: (label == _key(label) and label.isdigit(), uses[label])
            )
            spelling |= {label: kept for label in group if label != kept}
        elif is_graph:  # among flows, the gaps that two such places leave are asked about
            raise source.error(
                f"{quoted(group)} may be one place in two spellings. Spell them alike, or tell "
                "them apart by more than zeros."
            )
    if spelling:
        source.note(
            f"Read {listing((f'{quote(a)} as {quote(b)}' for a, b in spelling.items()), 4)}."
        )
    one, other = (end.renamed([spelling.get(name, name) for name in end.names]) for end in ends)
    return one, other


def _key(label: str) -> str:
    """Without case, accents, spaces or padding zeros. Signs stay: 5, <5 and 5+ differ."""
    label = unicodedata.normalize("NFKC", label) if label.isdecimal() else label
    if number := re.fullmatch(r"0*(\d+)(?:\.0+)?", label):
        return number[1]
    if re.fullmatch(r"\d(?:\.\d+)?[eE]\+\d\d", label):  # as R writes zone 100000
        return f"{float(label):.15g}"
    letters = fold(label)
    if sum(map(str.isalpha, letters)) < 2 or not letters.isascii():
        return label.casefold() if len(label) > 3 else label
    return "|".join([letters, *re.findall(r"\d+|[<>+=*#%&]|-$", label)])
