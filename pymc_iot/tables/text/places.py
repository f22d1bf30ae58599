"""Recognise one place under the spellings that rows and columns give it."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from pymc_iot.tables.messages import Source, listing, quote
from pymc_iot.tables.text.cells import fold, words
from pymc_iot.tables.text.direction import roles

_FOOTNOTE = re.compile(
    r"(?<=\S) ?(?:[*†‡]+|[⁰¹²³⁴-⁹]+⁾?|\[(?:note )?\w{1,2}\]|\((?:\d{1,2}|[a-z]|[¹²³⁴-⁹])\)"
    r"|(?<![(\w])\d\)|(?<=[a-z])\d\)|(?<= )\d/|(?: ?\.){3,})$"
)
_BARE_FOOTNOTE = re.compile(r"(?<=[^\W\dA-Z_]{3}) ?\d{1,2}(?:(?:, ?| )\d{1,2})*$|(?<=[A-Z]{2}) \d$")
_SUFFIX = re.compile(r"(?:, | - | \(|_)([^,(_]+?)\)?$")
_PREFIX = re.compile(r"([^\W_]+)(?:: ?|[ _.])(?=.)")
_TOTAL = re.compile(
    r"(?:\w+ )?(?:sub)?total(?:s|e|t|en)?\d?(?: .*)?|totaal(?: .*)?|sum(?:me|ma)?|world|ensemble"
    r"|(?:\w+ )?(?:insgesamt|zusammen)|gesamt\w*|all|tot|razem|ogołem|celkem|yhteensa|i alt"
    r"|all (?:\w+ )?(?:origins|destinations|places|areas|regions|countries|states|provinces|zones"
    r"|ages|years|persons|moves)|both sexes|всего|итого|合计|合計|总计|総数|합계"
)
_NOT_A_PLACE = re.compile(
    r"\b(?:net|saldo|solde|balance|population|percent|share|rate|period|year|code|abroad|foreign"
    r"|overseas|ausland|etranger|unknown|not stated)\b"
)


_MARGIN = re.compile(
    r"(?:in|out) ?(?:flows?|migra\w+)?|(?:im|e)migra(?:nts|tion)|arrivals|departures|(?:im|ex)ports"
)


def is_margin(label: str) -> bool:
    """Whether a label names all that comes or goes. IN and OUT in capitals may be codes."""
    return not (label.isupper() and len(label) < 4) and bool(
        _MARGIN.fullmatch(" ".join(words(label)))
    )


def is_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(" ".join(words(_FOOTNOTE.sub("", label)))))


def is_not_a_place(heading: str) -> bool:
    """Whether a heading is of the kind printed beside a matrix: net flow, abroad, population."""
    return is_margin(heading) or bool(_NOT_A_PLACE.search(" ".join(words(heading))))


def without_direction(labels: Sequence[str]) -> tuple[list[str], str | None]:
    """Strip "To ..." or "..., province of origin" if most labels have it; say which end it is."""
    for pattern, find in ((_SUFFIX, _SUFFIX.search), (_PREFIX, _PREFIX.match)):
        bare = [_FOOTNOTE.sub("", label) for label in labels]
        affixes = [match[1] if (match := find(label)) else "" for label in bare]
        ends = {affix: roles(affix) for affix in set(affixes)}
        marked = [len(ends[affix]) == 1 for affix in affixes]
        named = {found[0] for found in ends.values() if len(found) == 1}
        if 2 * sum(marked) > len(labels) and len(named) == 1:
            stripped = [
                (pattern.sub("", short, count=1) or label) if has_affix else label
                for label, short, has_affix in zip(labels, bare, marked, strict=True)
            ]
            return stripped, named.pop()
    return list(labels), None


def loose_key(label: str) -> str:
    """A label without footnote marks, case, punctuation, leading zeros or R's X before a code."""
    bare = _FOOTNOTE.sub("", label)
    if code := re.fullmatch(r"X?0*(\d+)(?:\.0)?", bare):
        return code[1]
    return "-".join(map(fold, re.split(r"(?<=\d)[\W_]+(?=\d)", bare)))  # 1-11 is not 11-1


def match_spellings(
    first: Sequence[str], second: Sequence[str], source: Source | None = None
) -> tuple[list[str], list[str]]:
    """Respell the labels of two axes so that the same place has the same label on both."""
    stripped = without_direction(first)[0], without_direction(second)[0]
    spelling = _marked_variants(*stripped)
    for key in (loose_key, lambda label: loose_key(_BARE_FOOTNOTE.sub("", label))):
        one, other = ({spelling.get(label, label) for label in axis} for axis in stripped)
        alike: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for side, unmatched in enumerate((one - other, other - one)):
            for label in unmatched:
                alike[key(label)][side].append(label)
        for shared, (left, right) in alike.items():
            if len(left) == len(right) == 1 and shared in map(loose_key, left + right):
                kept = min(left + right, key=_awkwardness)
                spelling |= {left[0]: kept, right[0]: kept}
    results = [[spelling.get(label, label) for label in axis] for axis in stripped]
    unmarked = _without_marks({*results[0], *results[1]})
    results = [[unmarked.get(label, label) for label in axis] for axis in results]
    pairs = zip([*first, *second], results[0] + results[1], strict=True)
    changes = dict.fromkeys(f"{quote(old)} as {quote(new)}" for old, new in pairs if old != new)
    if changes and source:
        source.note(f"Read {listing(changes, 4)}.")
    return results[0], results[1]


def _marked_variants(first: list[str], second: list[str]) -> dict[str, str]:
    """``Berlin*`` is ``Berlin`` if that is there too, unless each has its own row and column."""
    labels, on_both = {*first, *second}, set(first) & set(second)
    return {
        label: bare
        for label in labels
        if (bare := _FOOTNOTE.sub("", label)) != label
        and bare in labels
        and not {label, bare} <= on_both
    }


def _without_marks(labels: set[str]) -> dict[str, str]:
    """A mark on a few labels is a footnote. On most, as in ``Paris (75)``, it is part of them."""
    bare = {label: _FOOTNOTE.sub("", label) for label in labels}
    uses = Counter(bare.values())
    marked = {label: short for label, short in bare.items() if short != label}
    if 2 * len(marked) > len(labels):
        return {}
    return {label: short for label, short in marked.items() if uses[short] == 1}


def _awkwardness(label: str) -> tuple[bool, bool, int]:
    marked = bool(_FOOTNOTE.search(label) or _BARE_FOOTNOTE.search(label) or label[:1] == ".")
    return marked, bool(re.fullmatch(r"X\d+|\d+\.0", label)), -len(label) if label.isdigit() else 0
