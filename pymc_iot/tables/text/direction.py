"""What headings say about which end of a flow they name."""

import re
import unicodedata
from collections.abc import Iterable

from pymc_iot.tables.text.cells import fold, words

ORIGIN, DESTINATION = "origin", "destination"
OTHER_END = {ORIGIN: DESTINATION, DESTINATION: ORIGIN}

# Whole column names, the least doubtful first.
USUAL_NAMES = [
    ("origin", "destination"),
    ("orig", "dest"),
    ("origin", "dest"),
    ("origins", "destinations"),
    ("from", "to"),
    ("exporter", "importer"),
    ("source", "target"),
    ("source", "destination"),
    ("source", "dest"),
    ("src", "dst"),
    ("src", "dest"),
    ("o", "d"),
    ("i", "j"),
    ("home", "work"),
    ("residence", "workplace"),
    ("start", "end"),
    ("sender", "receiver"),
    ("sending", "receiving"),
    ("von", "nach"),
    ("van", "naar"),
    ("partner", "geo"),
]

_UNIT = r"(?:id|code|name|zone|taz|node|region|state|country|city|area)\d*"
_PLAIN = {
    ORIGIN: rf"orig(in[es]?|en|em)?(\d*|{_UNIT})|from{_UNIT}|her(kunft|komst)\w*|provenance"
    r"|procedencia|provenienza|(fraflyt|utflytt|lahto)\w+|откуда|\w*(出发|出発|迁出|転出|前住|전출)\w*",
    DESTINATION: rf"dest(inations?|inos?|inazione)?(\d*|{_UNIT})|to{_UNIT}|ziel\w*|bestemming\w*"
    r"|(tilflyt|in+flytt|tulo(kunta|maa|alue))\w*|куда|\w*(目的地|到达|到着|迁入|転入|現住|전입)\w*",
}
_IMPLIED = {
    ORIGIN: r"export(ers?|ing)|send(ers?|ing)|source|src|previous|prior|former|ago|birth|home|old"
    r"|depart(ures?)?|anterieure?|anterior|(fort|weg)zug\w*|wohnort|vertrek\w*|start|leaving|left"
    r"|sellers?|suppliers?|boarding|pickup|entry",
    DESTINATION: r"import(ers?|ing)|receiv(ers?|ing)|target|dst|current(ly)?|now|work(place)?"
    r"|arriv(als?|ee|ing)|actuel(le)?|actual|zuzug\w*|arbeitsort|travail|vestiging\w*|end|host"
    r"|asylum|next|recipients?|buyers?|consumers?|alighting|dropoff|exit|attractions?",
}
_PREPOSITION = {
    ORIGIN: r"from|von|aus|van|fra|fran|desde|out",
    DESTINATION: r"to|nach|naar|till?|vers|hacia|para|do|into|in",
}
_ABBREVIATED = {ORIGIN: "o|i|exp(ort)?", DESTINATION: "d|j|imp(ort)?"}
# "Down" and "across" are common words, so they count only at the end of a phrase.
_PHRASE_END = r"(?=\s*(?:[)\],;/\\|]|$))"
_AXIS = re.compile(
    r"(?P<row>\b(?:rows?|zeilen?|lignes?|filas?|vertical(?:ly)?|down the side)\b|↓"
    rf"|(?:(?<=[(\[])(?:down|side|left|stub)|\b(?-i:down(?:wards)?)){_PHRASE_END})"
    r"|\b(?:columns?|cols?|spalten?|colonnes?|columnas?|horizontal(?:ly)?|across the top)\b|→|-+>"
    rf"|(?:(?<=[(\[])top|\bacross){_PHRASE_END}",
    re.IGNORECASE,
)
_LONGEST_HEADING_WORDS = 10


def _role(word: str, *vocabularies: dict[str, str]) -> str | None:
    word = unicodedata.normalize("NFC", word)
    for vocabulary in vocabularies:
        for role, pattern in vocabulary.items():
            if re.fullmatch(pattern, word):
                return role
    return None


def has_usual_names(headings: Iterable[str]) -> bool:
    folded = set(map(fold, headings))
    return any(folded >= set(pair) for pair in USUAL_NAMES)


def plain_roles(text: str) -> list[str]:
    """The ends that a sentence names outright, in order."""
    return [role for word in words(text) if (role := _role(word, _PLAIN))]


def roles(heading: str) -> list[str]:
    """The ends that a heading names or implies, in order."""
    parts = words(heading)
    if len(parts) > _LONGEST_HEADING_WORDS or re.match(r"sources? ?:", heading, re.IGNORECASE):
        return plain_roles(heading)
    found = []
    for position, word in enumerate(parts):
        # In the middle of a phrase ("2010 to 2015") a preposition says nothing.
        at_edge = position in (0, len(parts) - 1) or len(parts) == 4
        is_unit = word == "in" and re.search(r"\bin\s", heading, re.IGNORECASE)
        between_numbers = re.search(rf"\d\W*{re.escape(word)}\W*\d", heading)
        extra = [_PREPOSITION] if at_edge and not is_unit and not between_numbers else []
        if role := _role(word, _PLAIN, _IMPLIED, *extra):
            found.append(role)
    return list(dict.fromkeys(found))


def column_role(name: str) -> tuple[str, str] | None:
    """The end that a column's name means, and the rest of the name, as in ``iso_o``."""
    parts = words(name)
    found = set(roles(name))
    if not found and len(parts) > 1:
        found = set(abbreviated_roles(name))
    if len(found) != 1:
        return None
    rest = [w for w in parts if not _role(w, _PLAIN, _IMPLIED, _PREPOSITION, _ABBREVIATED)]
    return found.pop(), " ".join(rest)


def abbreviated_roles(name: str) -> list[str]:
    """The ends in a name such as ``iso_d`` or ``O/D``, in order."""
    parts = words(name)
    found = (_role(word, _ABBREVIATED) for word in parts[:1] + parts[-1:])
    return list(dict.fromkeys(filter(None, found)))


def stated_rows(text: str) -> set[str]:
    """What a remark such as "origins in columns" or "From ↓ To →" says that the rows are."""
    axes = [match["row"] is not None for match in _AXIS.finditer(text)]
    if not axes:
        return set()
    parts = words(text)
    from_and_to = [ORIGIN if w == "from" else DESTINATION for w in parts if w in ("from", "to")]
    for ends in (
        plain_roles(text),
        from_and_to if "from" in parts else [],
        roles(_AXIS.sub(" ", text)),
    ):
        if len(ends) == len(axes):
            return {end if row else OTHER_END[end] for end, row in zip(ends, axes, strict=True)}
    return set()


def first_match(pattern: str, texts: Iterable[str]) -> str | None:
    """The first text in which a word starts with the pattern."""
    return next((t for t in texts if re.search(rf"\b(?:{pattern})", " ".join(words(t)))), None)
