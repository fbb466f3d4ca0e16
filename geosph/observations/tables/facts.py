"""What the lines above a table say about its station: keys and values, tables of two lines, and sentences."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

from geosph.conventions.names import is_vague, rank, without_accents
from geosph.errors import GeosphError, listing, option
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.tables.lines import is_value, split
from geosph.observations.values.clocks import LOCAL, clock_named_in, clock_stated_as
from geosph.observations.values.numbers import MISSING_WORDS

_LONGEST_LINE = 2000
_HEMISPHERES = {
    "N": r"north|nord|norte|noord|nb|n\.? ?br\.?|n",
    "S": r"south|su[drl]|zuid|zb|s\.? ?br\.?|s",
    "E": r"east|[el]?este?|oo?st|ol|o\. ?l\.?|e",
    "W": r"west|ouest|oeste|ovest|wl|w\. ?l\.?|w",
    # West in the Romance languages, and east in the Germanic ones.
    "O": "o",
}
_HEMISPHERE = rf"(?:{'|'.join(_HEMISPHERES.values())})(?![a-z])"
_DECIMAL = r"\d{1,3}(?:[.,]\d+)?"
_ANGLE = (
    rf"(?<![\w.])[-+−]?(?:\d{{1,3}}(?::\d\d){{1,2}}(?:\.\d+)?"
    rf"|\d{{1,3}}(?:[ -]\d\d?){{1,2}}(?:\.\d+)?(?= ?{_HEMISPHERE})"
    rf"|{_DECIMAL}(?: ?(?:[°º]|deg\w*)"
    rf"(?: ?{_DECIMAL} ?['′’](?: ?{_DECIMAL} ?(?:[\"″”]|''))?|\d\d(?!\d))?)?)(?!\d|[.,]\d)"
)
_POSITION = re.compile(
    rf"(?i)(?:(?<![a-z])(?P<before>[nsew]) ?)?(?P<angle>{_ANGLE})(?(before)|(?: ?(?P<after>{_HEMISPHERE}))?)"
)
_LENGTH = re.compile(
    r"(?i)(?<![\w.])(?P<number>[-+−]?\d{1,2}(?:[,.' ]\d{3})(?: ?(?=m|f))|[-+−]?\d+(?:[.,]\d+)?) ?"
    r"(?P<unit>(?:m|met(?:er|re|ro|ri)s?|ft|feet)(?![a-z/]))?"
)
_SEA = (
    r"m?a\.? ?(?:m\.? ?)?s\.? ?l\b\.?|msl\b|above (?:mean )?sea[ -]level"
    r"|u(?:e?ber|\.)? ?(?:dem )?(?:nh?n|m\b\.?|meer\w*)"
    r"|m?s\.? ?[ln]\.? ?m\b\.?|sobre el nivel del mar|sul livello del mare|d'altitude|de altitude?|m?\.?o\.? ?h\b\.?"
    r"|over havet|(?:boven )?nap\b|n\.? ?p\.? ?m\b\.?|n\. ?m\.|ngf\b"
)
_GROUND = re.compile(r"(?i)ground\b(?! elev)|\bagl\b|marken|bakken|grund\b|boden|\bsol\b|suelo|suolo|maaiveld")
_ID_AFTER_A_SPACE = re.compile(r"([^\W\d][\w. ]{0,30}?) (\w*\d[\w-]*)(?![.,]?\d)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_BOTH = re.compile(r"(?i)([a-z]+)\.? ?[/,] ?([a-z]+)\W*?([-+]?\d+\.\d+)[°,;/ ]+([-+]?\d+\.\d+)")


def _bare(lines: list[str]) -> list[str]:
    return [re.sub(r"^[\s#%!*/]+", "", line[:_LONGEST_LINE]).rstrip(" ,;\t") for line in lines]


def says_something(line: str, facts: dict[str, str]) -> bool:
    """Whether these facts come from it, in part."""
    return bool(_said_in(line)) or _places(line) or any(value.rstrip("0") in line for value in facts.values())


def moves_in(lines: list[str]) -> dict[str, dict[str, str]]:
    """From a small table of dated positions: each one's facts, by the date from which they hold."""
    lines = _bare(lines)
    for i in range(len(lines) - 2):
        keys, rows = _small_table(lines, i) if _ISO_DATE.search(lines[i + 1]) else ([], [])
        moves = {}
        for cells in rows:
            said = [pair for key, cell in zip(keys, cells, strict=True) for pair in _said_in(f"{key}: {cell}")]
            if (date := _ISO_DATE.search(" ".join(cells))) and {"lat", "lon"} <= dict(said).keys():
                moves[date[0]] = dict(said)
        if len(moves) > 1:
            return dict(sorted(moves.items()))
    return {}


def facts_in(lines: list[str], options: ReadOptions, notes: Notes, *, has_moves: bool = False) -> dict[str, str]:
    """By role: station_id, lat, lon, elevation and zone, as cells of a table would hold them."""
    lines = _bare(lines)
    pairs = [pair for i in range(len(lines)) for pair in _pairs(lines, i)]
    found: dict[str, list[str]] = defaultdict(list)
    for sentence in [*lines, *(f"{key}: {value}" for key, value in pairs if _places(key))]:
        for role, value in _said_in(sentence):
            found[role].append(value)
    facts = {role: values[-1] for role, values in found.items()}
    for role, values in found.items():
        if len(distinct := dict.fromkeys(values)) > 1 and not has_moves:
            notes.warn(
                f"The lines above the table give several values of {role}, {listing(distinct)}: the last was used."
            )
    if "elevation" in facts:
        facts["elevation"] = f"{_in_metres(facts['elevation'], lines, options, notes):.4f}"
    ids = [(key, value) for key, value in pairs if rank(key, "station_id") is not None]
    if ids:
        _, facts["station_id"] = min(ids, key=lambda pair: (pair[1] not in options.listed, rank(pair[0], "station_id")))
    if zone := _zone(lines, pairs):
        facts["zone"] = zone
    return facts | {role: value for role, name in options.roles.items() for key, value in pairs if key == name}


def _in_metres(height: str, lines: list[str], options: ReadOptions, notes: Notes) -> float:
    """1.204 is in thousands where the other numbers have decimal commas."""
    number, _, feet = height.partition(" ")
    if re.fullmatch(r"[1-8]\.\d{3}", number) and options.decimal != ".":
        if options.decimal == "," or any(re.search(r"\d,\d", line) for line in lines):
            number = number.replace(".", "")
        elif not number.endswith("00"):
            notes.warn(
                f"The elevation {number} was read with decimals. If it is in thousands: {option('decimal', ',')}."
            )
    return float(number) * (0.3048 if feet else 1)


def _places(key: str) -> bool:
    return any(_role_before(key, role) for role in ("lat", "lon", "elevation"))


def _small_table(lines: list[str], i: int) -> tuple[list[str], list[list[str]]]:
    """The keys on line i, and the rows under them; or none, if it heads no table."""
    for delimiter in "\t;,| ":
        keys = _cells(lines[i], delimiter)
        if len(keys) < 2 or any(is_value(key) or ":" in key or "=" in key for key in keys):
            continue
        rows = []
        for line in lines[i + 1 : i + 50]:
            if len(cells := _cells(line, delimiter)) != len(keys) or not any(map(is_value, cells)):
                break
            rows.append(cells)
        if rows and not _places(rows[0][0]) and rank(rows[0][0], "station_id") is None:
            return keys, rows
    return [], []


def _pairs(lines: list[str], i: int) -> Iterator[tuple[str, str]]:
    """The keys on line i, with the values beside them, or under them if it heads a small table."""
    keys, rows = _small_table(lines, i)
    if rows:
        yield from (pair for cells in rows for pair in zip(keys, cells, strict=True) if _is_filled(pair[1]))
        return
    for part in re.split(r"(?:[,;|\t]| {2})\s*(?=[^\W\d][^,;|\t:=]{0,40}[:=])", lines[i]):
        if match := re.match(r'"?([^\W\d][^:=;,\t|"]{0,60}?)"?(?:\s*[:=;,\t|]|\s{2})[\s:=;,|]*(.+)', part):
            if _is_filled(value := match[2].strip(' "')):
                yield match[1].strip(), value
        elif (match := _ID_AFTER_A_SPACE.match(part)) and rank(match[1], "station_id") is not None:
            yield match[1], match[2]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and "  " in line:
        return re.split(r" {2,}", line)
    return split(line, delimiter) if delimiter in line else []


def _is_filled(value: str) -> bool:
    return value.upper() not in MISSING_WORDS


@lru_cache(maxsize=1024)
def _role_before(text: str, role: str) -> bool:
    """Whether the text ends in a name for the role. A mere 'height' must stand alone, or it may be a sensor's."""
    text = without_accents(text)
    if role == "elevation" and _GROUND.search(text):
        return False
    bare = re.sub(rf"(?i)\([^()]*\)|\[[^\[\]]*\]|(?<![a-z])(?:{_SEA}|(?:is|of|de|di|von|van|ist|est)\b)", " ", text)
    words = re.findall(r"[^\W\d]+", re.split(r"[,;|\t:=](?=.*[^\W\d])", bare)[-1])
    words = words[:-1] if role != "elevation" and words and re.fullmatch(f"(?i){_HEMISPHERE}", words[-1]) else words
    endings = [" ".join(words[-count:]) for count in (1, 2, 3) if count <= len(words)]
    return any(
        rank(ending, role) is not None
        and not (role == "elevation" and is_vague(ending, role) and ending != " ".join(words))
        for ending in endings
    )


def _letter(word: str) -> str:
    return next((letter for letter, words in _HEMISPHERES.items() if re.fullmatch(f"(?i){words}", word)), "")


def _east_or_west(line: str) -> str:
    """What an O stands for."""
    if re.search(r"(?i)lae?nge|lengte|breite|breedte|hoe?he|hoogte", line):
        return "E"
    if re.search(r"(?i)l(?:at|ong)itud|altitud|\b(?:estacion|estacao|stazione)", line):
        return "W"
    raise GeosphError(f"In {line[:80]!r}, O may be east (Ost) or west (ouest). Write E or W in its place.")


@lru_cache(maxsize=1024)
def _said_in(line: str) -> list[tuple[str, str]]:
    if not re.search(r"\d", line):
        return []
    line = without_accents(line)
    said = _positions(line)
    end = 0
    for match in _LENGTH.finditer(line):
        before = line[end : match.start()]
        after = line[match.end() :]
        end = match.end()
        is_above_sea = re.match(rf"(?i)\s*\(?(?:{_SEA})", after)
        is_beside_position = said and match["unit"] and not re.search("[a-zA-Z]{3}", before) and not after.strip(" ).")
        if is_above_sea or is_beside_position or (_role_before(before, "elevation") and not _GROUND.search(after[:25])):
            in_feet = re.search(r"(?i)(?<![a-z])(?:ft|feet)\b", match["unit"] or before)
            number = re.sub(r"(?<=\d)[,' ](?=\d{3}$)", "", match["number"].strip()).replace(",", ".").replace("−", "-")
            said.append(("elevation", f"{number} ft" if in_feet else number))
    return said


def _positions(line: str) -> list[tuple[str, str]]:
    """Angles after their names; or else a pair that has its hemispheres."""
    if both := _BOTH.search(line):
        roles = [role for name in both.groups()[:2] for role in ("lat", "lon") if rank(name, role) is not None]
        if len(set(roles)) == 2:
            return list(zip(roles, both.groups()[2:], strict=True))
    named = []
    lettered = []
    end = 0
    for match in _POSITION.finditer(line):
        before = line[end : match.start()]
        end = match.end()
        role = next((role for role in ("lat", "lon") if _role_before(before, role)), None)
        in_key = re.search(rf"(?i)(?<![a-z])({_HEMISPHERE})[)\]\s:=;,]*$", before) if role else None
        letter = _letter(match["before"] or match["after"] or "")
        if not letter and in_key and _letter(in_key[1]) in ("S", "W", "O") and match["angle"][0].isdigit():
            letter = _letter(in_key[1])
        angle = re.sub(r"(?i) ?deg[a-z]*", "°", match["angle"]).replace("''", '"').replace(",", ".")
        if role:
            named.append((role, angle + (_east_or_west(line) if letter == "O" else letter)))
        elif letter and re.search(r"[.°º:]", angle):
            lettered.append(("lat" if letter in "NS" else "lon", angle, letter))
    if named or len({role for role, _, _ in lettered}) < 2:
        return named
    return [(role, angle + (_east_or_west(line) if letter == "O" else letter)) for role, angle, letter in lettered]


def _zone(lines: list[str], pairs: list[tuple[str, str]]) -> str | None:
    """Given under its name, or in a remark such as 'All times are CET'."""
    if stated := [value for key, value in pairs if rank(key, "zone") is not None]:
        return clock_stated_as(stated[0]) or LOCAL
    about_times = r"(?i)\b(?:times|time ?stamps|zeiten|zeitangaben|heures|horas|orari|tijden|tider)\b"
    return next((zone for line in lines if re.search(about_times, line) and (zone := clock_named_in(line))), None)
