"""What a column or variable is for, judged by its name."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Literal

from geosph.errors import GeosphError, listing, option, suggestion
from geosph.units import spelled, split_scale

# For each role, patterns from the most to the least telling. They match names reduced by `_key`.
_SITE = "(?:station|stations|stn|sta|stat|site|estacion|estacao|stazione|stasjons?|stacj[ai]|stanice|poste)"
_CODE = "(?:id|identifier|code|number|no|nr|num|nummer|numero|kennung|codigo|codice|kod|indicatif|indicativo)"
_OF = "(?:de|dela|da|della|di|du|der|van|of|ofthe)?"
_NAME = "(?:name|naam|namn|navn|nom|nombre|nome|nazwa)"
_GEOGRAPHIC = "(?:geo|geogr|geogra(?:ph|f)ische)?"
_PATTERNS = {
    "lat": [
        f"{_SITE}?(?:lat|latitude|lats|latitud|latitudine)|{_GEOGRAPHIC}(?:breite|breitengrad|breedte|breedtegraad)"
        "|breddegrad|breddgrad|szerokosc(?:geograficzna)?|zemepisnasirka|leveysaste",
        "(?:obs|geo|gps|y)lat(?:itude)?",
    ],
    "lon": [
        f"{_SITE}?(?:lon|long|lng|longitude|lons|longitud|longitudine)|{_GEOGRAPHIC}(?:lae?nge|lae?ngengrad|lengte)"
        "|lengtegraad|l(?:e|ae)ngdegrad|langdgrad|dlugosc(?:geograficzna)?|zemepisnadelka|pituusaste",
        "(?:obs|geo|gps|x)lon(?:gitude)?",
    ],
    "station_id": [
        f"(?:wmo|wigos)?{_SITE}{_CODE}|{_CODE}{_OF}{_SITE}",
        f"(?:wmo)?{_SITE}",
        f"(?:wmo|wigos|ghcn|platform|ship|buoy|trajectory){_CODE}?|stid|sid",
        f"icao{_CODE}?|callsign",
        "id|ident|identifier",
        f"(?:climate|gauge|sensor|location|monitor|aws|coop|{_SITE}[a-z]+){_CODE}|indicati(?:f|vo)|kennung",
        f"{_SITE}{_NAME}|{_NAME}{_OF}{_SITE}",
        _NAME,
    ],
    "elevation": [
        f"(?:{_SITE}|surface|ground)?(?:elev|elevation|elevacion|elevacao)|{_SITE}(?:height|alt|altitude|hoe?he)"
        "|(?:see|meeres)hoe?he|moh|nadmorskavyska",
        "alt|alti|altitude|altitud|altitudine|quota",
        "height|hght|hoe?he|hoogte|hojde?|hoyde|altura|wysokosc|korkeus",
    ],
    "time": [
        "datetime|timestamp|(?:obs|observation|valid|report)(?:time|datetime)|time(?:obs|observation)|yyyymmddhh",
        "(?:obs|observation|report)?date|dateobs|datum|messdatum(?:beginn)?|yyyymm|yyyymmdd|yearmonth|dtg",
        "time|times|valid|period|fecha|dato",
    ],
    "x": ["x|easting|east|xcoord(?:inate)?|utm(?:x|e|easting)|rechtswert|rdx"],
    "y": ["y|northing|north|ycoord(?:inate)?|utm(?:y|n|northing)|hochwert|rdy"],
    "element": ["(?:element|elem|parameter|param|variable|var|datatype|quantity|pollutant)(?:id|name|code)?"],
    "value": ["(?:data|obs|observation|observed|result)?(?:value|val)|wert|measurement|result|reading"],
    "units": ["units?|uom|einheit|unite|unidade?|unita|eenheid|enhet"],
    "clock": ["time|hhmm|timeofday|uhrzeit|zeit|tid|tijd"],
    "year": ["year|yyyy|yr|yy|jahr|annee|ano|anno|jaar|rok|vuosi"],
    "month": ["month|mon|mo|monat|mois|mes|mese|maand|manad|maned|miesiac|mesic", "mm"],
    "day": ["day|dd|dy|tag|jour|dia|giorno|dag|dzien"],
    "day_of_year": ["doy|dayofyear|yday|jday|julianday"],
    "hour": ["hour|hh|hr|stunde|heure|hora|ora|uur|godzina"],
    "minute": ["minute|minutes", "min|mn|mi|mm"],
    "second": ["second|seconds|sec|ss"],
    "zone": ["timezone|tz|utcoffset|zeitzone|fuseauhoraire|zonahoraria|fusoorario|tijdzone|tidszone?"],
    "instrument": [f"(?:sensor|instrument|device|monitor|probe|channel|poc|serial|replicate){_CODE}?"],
    "level": ["[a-z]*(?:level|lev|depth|layer|member|tiefe|niveau|profondeur|profundidad)|pres|pressure|z"],
    "flag": [r"\w*(?:flags?|attributes|quality|qualit(?:at|e|a|aet)|kvalitet|calidad|qc)\d*|(?:qc|qf|qn|flag)\w*"],
}
_SUFFIXES = r"(?:[\W_]+(?:deg|degrees?|degn|dege|dec|decimal|dd|n|e|north|east|m|masl|meters|metres|ft|feet|utc|gmt))+"
_BRACKETS = re.compile(r"\s*[(\[\uff08]([^()\[\]]*)[)\]\uff09]\s*$")
_UNIT_SUFFIX = re.compile(r"_(degC|degF|K|hPa|Pa|mm|m|ft|feet)$")


def without_accents(text: str) -> str:
    if text.isascii():
        return text
    parted = unicodedata.normalize("NFD", text.replace("ø", "o").replace("æ", "ae").replace("ł", "l"))
    return "".join(letter for letter in parted if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    bare = re.sub(_SUFFIXES + r"\W*$", "", _BRACKETS.sub("", name.strip()).casefold())
    return re.sub(r"[\W_]+", "", without_accents(bare))


@lru_cache(maxsize=4096)
def _ranks(name: str) -> dict[str, int]:
    """For each role that a name fits, the first pattern that it fits."""
    key = _key(name)
    ranks = {}
    for role, patterns in _PATTERNS.items() if len(key) < 40 and key[:1].isalpha() else ():
        if fits := [i for i, pattern in enumerate(patterns) if re.fullmatch(pattern, key)]:
            ranks[role] = fits[0]
    return ranks


def rank(name: str, role: str) -> int | None:
    """How well a name fits a role: 0 is best, and None is not at all."""
    return _ranks(name).get(role)


def is_vague(name: str, role: str) -> bool:
    """Whether it fits only as a station's name does for its id, or as a height does for its elevation."""
    return _ranks(name).get(role, -1) >= {"station_id": 6, "elevation": 2}[role]


def ranked(names: Iterable[str], role: str) -> list[list[str]]:
    """The names that fit a role, in groups that fit it equally well, the best first."""
    ranks = {name: _ranks(name)[role] for name in names if role in _ranks(name)}
    return [[name for name in ranks if ranks[name] == own] for own in sorted(set(ranks.values()))]


def candidates(names: Iterable[str], role: str) -> list[str]:
    """The names that fit a role equally well and better than all others."""
    return next(iter(ranked(names, role)), [])


def count_roles(names: list[str], given: Mapping[str, object]) -> int:
    """How much a row of a table looks like its header. Flags such as X and Y are common in the other rows."""
    roles = {role for name in names if re.search("[^-+.,\\d]", name) for role in _ranks(name)}
    placed = 2 * ({"x", "y"} <= roles)
    roles -= {"x", "y", "element", "value", "units", "zone", "level", "flag", "instrument"}
    return len(roles) + placed + 2 * sum(name in names for name in given.values())


def choose(
    role: str, names: list[str], given: Mapping[str, str | Literal[False]], found: list[str] | None = None
) -> str | None:
    """The one name that has a role: as the user said, else among `found`, else by its usual names."""
    if role in given:
        name = given[role]
        if name is not False and name not in names:
            raise GeosphError(
                f"{role}={name!r} is not in the source.{suggestion(name, names)} It has {listing(names, 20)}."
            )
        return name or None
    found = found or candidates([name for name in names if name not in given.values()], role)
    if len(found) > 1:
        raise GeosphError(f"{listing(found)} could each be the {role}. Say which: {option(role, found[0])}.")
    return found[0] if found else None


def units_in_name(name: str) -> str | None:
    """'degC' for 'temp (degC)' or 'temp_degC'."""
    if match := _BRACKETS.search(name):
        return match[1].strip() if looks_like_units(match[1]) else None
    return match[1] if (match := _UNIT_SUFFIX.search(name)) else None


def looks_like_units(text: str) -> bool:
    known = (
        r"[°º].*|deg.*|celsius|kelvin|fahrenheit|[ckf%]|percent|[hk]?pa|mb|mbar|[mck]?m|met(?:er|re)s?|ft|feet|in"
        r"|inch(?:es)?|kts?|knots|mph|utc|(?:[mck]?m|k?g|w|kg m-2)\s*[/ ]\s*[a-z]+[-^0-9 s]*|\w+ since .*"
        r"|grad(?:en|er|os|i)? ?c(?:elsius)?|km/?h|mps|m s-1|(?:in|mm) ?hg|pp[mb]v?|[µμu]g\s*[/ ]\s*m[-^3³]+|k @ [\d.]+"
        r"|[mk]?j\s*[/ ]\s*c?m[-^2²]+|hours|oktas?"
    )
    bare = split_scale(text.strip(" ()[]"))[1]
    return bool(re.fullmatch(known, bare.casefold())) or spelled(bare) == "m"
