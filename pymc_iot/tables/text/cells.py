"""What the text of one cell is: blank, a number, a marker for no number, or words."""

import re
import unicodedata
from collections.abc import Sequence

from pymc_iot.tables.writing import unguard

BLANK, NUMBER, MARKER, TEXT = range(4)
DASHES = frozenset({"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"})

# No label is this long, and some patterns take time in the square of a text's length.
_LONGEST_CELL = 1000
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f\xad\u200b\ufeff]")
_EXCEL_TEXT = re.compile(r'="(.*)"')
_MARKER = re.compile(
    r"""[.…]+ | \.(?:\ \.)+ | //+ | :\ ?[@a-z]{0,3} | [*/?x\N{MULTIPLICATION SIGN}·•cfsz]
    | \*\*\*? | \\n | \#?n[./]?\ ?[adp]\.? | <na> | nan | null | none | missing | suppressed
    | k\.\ ?a\. | not\ (?:available|applicable) | [(\[] (?:[a-z]|na) [)\]]""",
    re.IGNORECASE | re.VERBOSE,
)
# Quality flags follow the number. Letters that could be a multiplier (k, m, bn) are not flags.
_NUMBER = re.compile(
    r"""(?P<sign>[-+]?) (?P<digits>[.,]?[0-9](?:[0-9.,]|[ '](?=[0-9]{3}(?![0-9])))*)
    (?P<exponent>[eE][-+]?[0-9]+)?
    (?P<flag> \ (?!bn)[bcdefinprsuzE]{1,3} | [eprE] | \ ?[*†‡]+ | \ ?[(\[][a-zA-Z][)\]] )?""",
    re.VERBOSE,
)
_LIMIT = r"(?!0\d)\d[\d.,' ]*?"  # 01-05 is a date or a code
_RANGE = re.compile(
    rf"""[\[(]? (?: (?P<below> (?:[<\N{{FULLWIDTH LESS-THAN SIGN}}] | under | (?:less|fewer)\ than))
    | <= | [≤⩽≦] | (?P<low>{_LIMIT}) \ ? (?:[-\N{{EN DASH}}\N{{EM DASH}}] | to) )
    \ ? (?P<high>{_LIMIT}) [\])]?""",
    re.IGNORECASE | re.VERBOSE,
)
_PERIOD = re.compile(r"\D{0,6}(1[89]|2[01])\d\d(\D{0,2}\d{1,4}){0,2}")
_ASCII = str.maketrans(
    {chr(0xFEE0 + ord(sign)): sign for sign in "0123456789.,+-"}
    | {"\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)


def clean(text: str) -> str:
    """Remove what cannot be seen: stray spaces, control codes and two spellings of an accent."""
    text = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())
    if len(text) > _LONGEST_CELL:
        text = text[:_LONGEST_CELL] + "\N{HORIZONTAL ELLIPSIS}"
    formula = _EXCEL_TEXT.fullmatch(text)
    return formula[1] if formula else unguard(text)


def number_parts(text: str) -> re.Match[str] | None:
    """Split a number into its sign, digits, exponent and flag."""
    return _NUMBER.fullmatch(text.translate(_ASCII))


def range_parts(text: str) -> re.Match[str] | None:
    """Split ``1-9`` into low and high. ``<=9`` has no low, and ``<10`` is also marked below."""
    return None if are_periods([text]) else _RANGE.fullmatch(text)


def kind_of(text: str) -> int:
    if not text:
        return BLANK
    if number_parts(text):
        return NUMBER
    return MARKER if text in DASHES or _MARKER.fullmatch(text) else TEXT


def words(text: str) -> list[str]:
    """The words of a heading in lower case without accents; ``OutRegion`` is two."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


def fold(text: str) -> str:
    """A name without case, accents, spaces or punctuation."""
    return "".join(words(text)) or text


def are_periods(names: Sequence[str]) -> bool:
    return bool(names) and all(_PERIOD.fullmatch(name) for name in names)
