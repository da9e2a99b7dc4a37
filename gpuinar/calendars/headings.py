"""What the name of a column says about its role."""

import re
import unicodedata


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR = _set("year yr yyyy jahr annee ano anno jaar ar aar vuosi rok")
QUARTER = _set("quarter qtr quartal trimestre kvartal kwartaal")
MONTH = _set("month mon mm monat mois mes mese maand maned manad")
WEEK = _set(
    "week wk isoweek epiweek woche kw kalenderwoche meldewoche semaine semana settimana uge uke vecka"
)
DAY = _set("day dd tag jour dia giorno dag")
HOUR = _set("hour hr stunde heure hora uhrzeit")
DATE = _set("date datum dato fecha datetime timestamp time zeit ds dt period periode epoch")
POSITION = _set("t index idx step obs observation row rownames nr")
# These start again each year or day, so their order cannot be recovered by sorting.
CYCLIC = QUARTER | MONTH | WEEK | DAY | HOUR
TIME = YEAR | CYCLIC | DATE | POSITION

_QUALIFIERS = _set("of the number no num nr id iso epi mmwr calendar start end ending starting report utc")
_COUNT = _set("count counts")
_IDENTIFIER = _set("id code fips zip postcode")


def words(name: object) -> list[str]:
    """The lower-case, unaccented words of a name, split at punctuation and at camelCase."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[^\W_]+", unaccented(text).lower())


def unaccented(text: str) -> str:
    """The text without its combining marks."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def is_named(name: object, vocabulary: frozenset[str]) -> bool:
    """Whether the name says this and no more: ``ISO week`` is a week, ``cases per week`` is not."""
    parts = set(words(name))
    return bool(parts & vocabulary) and parts <= vocabulary | _QUALIFIERS


def mentions(name: object, vocabulary: frozenset[str]) -> bool:
    """Whether any word of the name is in the vocabulary."""
    return not vocabulary.isdisjoint(words(name))


def is_count(name: object) -> bool:
    """Whether the column is plainly called ``count``."""
    return str(name).strip().lower() in _COUNT


def is_identifier(name: object) -> bool:
    """Whether the numbers of this column are codes, as in ``Region_Id``."""
    return not _IDENTIFIER.isdisjoint(words(name)[-1:])
