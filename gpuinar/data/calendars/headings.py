"""What the name of a column says about its role."""

import re
import unicodedata


def _set(text: str) -> frozenset[str]:
    return frozenset(unicodedata.normalize("NFKD", text).split())


YEAR = _set("year yr yy yyyy jahr annee ano anno jaar ar aar vuosi rok fy год 年 年度 년")
QUARTER = _set("quarter qtr quartal trimestre kvartal kwartaal")
MONTH = _set("month mon mm monat mois mes mese maand maned manad месяц 月 월")
WEEK = _set(
    "week wk isoweek epiweek woche kw kalenderwoche meldewoche semaine semana settimana uge uke vecka "
    "weeknum eweek mmwrweek viikko tydzien неделя 週 周"
)
DAY = _set("day dd tag jour dia giorno dag день 日 일")
HOUR = _set("hour hr stunde heure hora uhrzeit 時")
MINUTE = _set("minute minuto")
DATE = _set(
    "date datum dato fecha datetime timestamp time zeit ds dt period periode epoch ymd yyyymm yyyymmdd "
    "yyyyww "
    "дата 日付 日時 年月日 日期 날짜"
)
POSITION = _set("t index idx step obs observation row rownames nr")
# These start again each year or day, so their order cannot be recovered by sorting.
CYCLIC = QUARTER | MONTH | WEEK | DAY | HOUR | MINUTE
TIME = YEAR | CYCLIC | DATE | POSITION

EPIDEMIOLOGICAL = _set("mmwr mmwrweek cdc epi epiweek eweek epidemiological epidemiologic epidemiologica se")
FISCAL = _set("fiscal fy financial season saison school academic water 年度")
FLAG = _set("flag flags footnote footnotes symbol marker")
# What is counted, and what is measured beside a count or describes one event.
COUNTED = _set(
    "count counts n cases deaths births events visits admissions incidents accidents calls orders views "
    "falle todesfalle anzahl antal aantal casos cas casi deces obitos muertes 件数"
)
_MEASURED = _set(
    "population pop inhabitants residents einwohner bevolkerung poblacion populacao exposure denominator "
    "age alter edad idade status rate ratio percent pct per mean average temp temperature price amount "
    "duration latency bytes size weight score severity magnitude depth port"
)
_QUALIFIERS = EPIDEMIOLOGICAL | _set(
    "of the number no num nr id iso calendar fiscal financial start end ending starting report utc "
    "melde kalender berichts"
)
_COMPOUND = re.compile(r"(?<=[a-z]{4})(?=(?:jahr|monat|woche|datum)\b)|(?<=year)(?=week|month|quarter)")
_COUNT = _set("count counts obs_value")
_IDENTIFIER = _set("id code fips zip postcode")


def words(name: object) -> list[str]:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[^\W_]+", _COMPOUND.sub(" ", unaccented(text).lower()))


def unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def is_named(name: object, vocabulary: frozenset[str]) -> bool:
    """Whether the name says this and no more: ``ISO week`` is a week, ``cases per week`` is not."""
    parts = set(words(name))
    return bool(parts & vocabulary) and parts <= vocabulary | _QUALIFIERS


def mentions(name: object, vocabulary: frozenset[str]) -> bool:
    return not vocabulary.isdisjoint(words(name))


def leading(name: object, vocabulary: frozenset[str]) -> str | None:
    """The first word of the name that is in the vocabulary: ``day of month`` is a day."""
    return next((word for word in words(name) if word in vocabulary), None)


def is_count(name: object) -> bool:
    return str(name).strip().lower() in _COUNT


def says_counted(name: object) -> bool:
    """Whether the name is that of things counted, as ``new_cases`` is and ``cases per 1000`` is not."""
    return mentions(name, COUNTED) and not says_measured(name)


def says_measured(name: object) -> bool:
    """Whether the name is that of a population, a rate or an attribute such as age."""
    matches = _MEASURED.intersection(words(name))
    return bool(matches - {"per"} if mentions(name, CYCLIC | YEAR) else matches)


def is_identifier(name: object) -> bool:
    """Whether the numbers of this column are codes, as in ``Region_Id``."""
    return not _IDENTIFIER.isdisjoint(words(name)[-1:])
