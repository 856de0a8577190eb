"""What the names of columns and months mean, in the languages that health agencies commonly publish in."""

import re
from functools import lru_cache

from jaxseir.readers.text import fold

_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_SEASON = r"seasons?|saison|temporada|stagione|seizoen"
# In this order: "week ending date" is a date, "year week" a week and "day of year" a day.
_ROLES = {
    "date": r"\w*date|dates|\w*datum|fecha|data|datetime|timestamp|日付",
    "day": r"days?|tage?|jours?|dias?|giorno|dag|doy|yday|dayofyear|日",
    "week": r"(?:epi|iso|mmwr|year|yr)?(?:weeks?|wk)(?:no|num|number)?|\w*woche|kw|y+ww|semaine|semana|週",
    "month": r"(?:year)?months?|\w*monat|y+mm|mois|mes|mese|maand|月",
    "year": r"(?:epi|iso|mmwr)?(?:years?|yr)|\w*jahr|annee|ano|anno|jaar|年|" + _SEASON,
    "time": r"times?|t|period|periode|periodo|quarter|zeit",
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}
_COUNTS = re.compile(
    r"cases?|counts?|\w*falle|fallzahl|anzahl|casos|cas|casi|notifications|reports|incidence|件数|報告数|患者数|病例数"
)
_NOT_TIME = {"per", "age", "aged", "old", "olds", "under", "over", "cumulative", "deaths", "rate", "average", "total"}


@lru_cache(maxsize=4096)
def words(name: str) -> frozenset[str]:
    """Return the words of a name, however they are joined: `WeekEnding`, `week_ending`, `week.ending`."""
    return frozenset(re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def role(name: str) -> str | None:
    """Say which part of a time a column of this name holds: date, day, week, month, year, time or none."""
    if names_counts(name) or words(name) & _NOT_TIME:
        return None
    return next((r for r, pattern in _PATTERNS.items() if any(map(pattern.fullmatch, words(name)))), None)


def names_counts(name: str) -> bool:
    return any(map(_COUNTS.fullmatch, words(name)))


def names_season(name: str) -> bool:
    return any(re.fullmatch(_SEASON, word) for word in words(name))


def names_day_of_year(name: str) -> bool:
    return bool(words(name) & {"doy", "yday", "dayofyear"}) or words(name) >= {"day", "year"}


def marks(name: str) -> str | None:
    """Return whether a name says that its dates start or end their intervals."""
    if words(name) & {"end", "ending", "ended", "to", "until", "ende", "fin", "weekending", "enddate"}:
        return "end"
    starts = {"start", "starting", "begin", "beginning", "commencing", "from", "beginn", "debut", "inicio"}
    return "start" if words(name) & (starts | {"startdate"}) else None


def says_cumulative(text: str) -> bool:
    return bool(re.search(r"cumul|kumul|\bcum\b|\bytd\b|running total|累積|累计", fold(text)))


def is_total(cell: str) -> bool:
    return bool(
        re.match(
            r"(?:(?:grand|sub) ?)?(?:total[es]?|sum|summe|gesamt|insgesamt|all|合計|総数|総計|合计|总计)\b", fold(cell)
        )
    )


@lru_cache(maxsize=4096)
def month_number(name: str) -> int | None:
    """Return the month that a name or its abbreviation stands for."""
    stem = fold(name).rstrip(".")
    if re.fullmatch(r"(?:0?[1-9]|1[0-2])月", stem):
        return int(stem[:-1])
    found = [i for i, names in enumerate(_MONTHS, 1) if any(n.startswith(stem) for n in names.split())]
    return found[0] if len(stem) >= 3 and len(found) == 1 else None
