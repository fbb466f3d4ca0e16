"""What a variable is. Means, anomalies, screening, unit conversions and colours all ask here."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from geosph.caching import cached_property
from geosph.errors import GeosphError
from geosph.units import conversion, derived_units, has_offset, spelled, split_scale, units_of

# The attributes of reports that still hold for a field made from them.
_KEPT_ATTRS = ("standard_name", "long_name", "units", "units_metadata", "cell_methods", "comment", "positive")
# CF has a standard name for the anomaly of each of these.
_WITH_ANOMALY_NAMES = ("air_temperature", "air_pressure", "geopotential_height", "surface_temperature")


class Kind(Enum):
    PLAIN = auto()
    AMOUNT = auto()  # it has a true zero and is often at it, as rain is
    POSITIVE = auto()  # it has a true zero and is seldom at it
    FRACTION = auto()  # of a whole, which is 1 or 100
    DIRECTION = auto()
    SIGNED = auto()  # its zero lies in the middle, as that of a vector's component does
    DIFFERENCE = auto()  # the same, and its units have no offset
    STANDARD_ERROR = auto()
    PROBABILITY = auto()
    PERCENT_OF_NORMAL = auto()
    PERCENTILE = auto()  # among other years, from 0 to 100
    DROUGHT_INDEX = auto()  # in standard deviations, with dry below zero


# Each pattern matches whole words. These say what was done to a variable, and count in any of its names.
_OPERATIONS = {
    Kind.STANDARD_ERROR: r"standard error",
    Kind.PROBABILITY: r"probability",
    Kind.PERCENTILE: r"percentile rank",
    Kind.DROUGHT_INDEX: r"spe?i|standardi[sz]ed precipitation (?:evapotranspiration )?index",
    Kind.PERCENT_OF_NORMAL: r"(?:percent|percentage|pct) of (?:the )?normal",
    Kind.DIFFERENCE: r"anom|anomaly|anomalies|departures?|diff|differences?|increments?|tendency|trends?|residuals?"
    r"|minus|(?<!climate )changes?|bias(?! correct| adjust)|gradient|laplacian",
}
# These say what it is. A standard name overrules the other names.
_PRECIPITATION = r"precip|precipitation|rain|rainfall|snow|snowfall|snowdepth|prcp|pcp|ppt|pr|tp|rr+|p \d+ i|rsk?"
_SUBJECTS = {
    Kind.SIGNED: r"vorticity|divergence|(?:east|north|up)ward (?:wind|air velocity|sea water velocity)",
    Kind.PLAIN: r"temperature|index",
    Kind.AMOUNT: _PRECIPITATION,
    Kind.POSITIVE: r"wind speed|sunshine|concentration|mixing ratio|(?:specific|absolute) humidity|visibility"
    r"|wave (?:\w+ )*height|downwelling",
    Kind.FRACTION: r"area fraction|cloud (?:cover|amount)|rh|relh|hurs?|rhum|clt|humidity",
}
_NO_AMOUNT_UNITS = ("hPa", "Pa", "K", "degC", "degF", "%")
_NAME_ENDING = r"(?: ?(?:deg|degrees?|deg ?t|true|kts?|knots|ms|m s|mps|mph|kmh|\d+ ?m?))*"
_DIRECTION = r"dd|ddd|ddvec|wd|w ?dir|drct|dir|direction|w(?:in|n)?d ?(?:from ?)?dir(?:ection)?|windrichtung"
_SPEED = r"ff|fff|fhvec|ws|w ?spd|sknt|spd|speed|w(?:in|n)?d ?(?:spd|speed)|windgeschwindigkeit"
_ANGLE_UNITS = r"°|deg(?:t|s|rees?(?:[ _]true)?)?|rad(?:ians?)?"


def words_of(text: Any) -> str:
    """In lower case, and parted at every sign, capital and number: 'dailyRain_24h' is 'daily rain 24 h'."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\d)(?=\D)|(?<=\D)(?=\d)", " ", str(text or ""))
    return re.sub(r"[\W_]+", " ", parted.casefold()).strip()


def _says(words: str, pattern: str) -> bool:
    return bool(re.search(rf"\b(?:{pattern})\b", words))


@dataclass(frozen=True)
class Quantity:
    """A variable's name and CF attributes, and what follows from them."""

    name: str
    attrs: Mapping[str, str]

    @classmethod
    def named(cls, name: Any, attrs: Mapping[Any, Any]) -> "Quantity":
        kept = {key: str(attrs[key]) for key in _KEPT_ATTRS if str(attrs.get(key) or "")}
        name = "" if name is None else str(name)
        return cls(name, {"long_name": kept.get("standard_name", "").replace("_", " ") or name} | kept)

    @classmethod
    def of(cls, given: Any) -> "Quantity":
        """Of a DataArray or a pint Quantity. Anything else has no name and no units."""
        return cls.named(getattr(given, "name", None), {**getattr(given, "attrs", {}), "units": units_of(given)})

    @property
    def long_name(self) -> str:
        return self.attrs["long_name"]

    @property
    def units(self) -> str | None:
        return self.attrs.get("units")

    @property
    def units_attr(self) -> dict[str, str]:
        """For another variable in the same units."""
        return {"units": self.units} if self.units else {}

    @property
    def error_attr(self) -> dict[str, str]:
        """For a standard error. Plain °C and °F stay, as people write them; any other offset goes."""
        is_plain = not has_offset(self.units) or spelled(self.units) in ("degC", "degF")
        return self.units_attr if is_plain else self.difference_attr()

    def difference_attr(self, *, power: int = 1, per: str = "") -> dict[str, str]:
        """For a difference in it, perhaps squared or per something: that of two temperatures in °C is in K."""
        return derived_units(self.units, power=power, per=per)

    # What it is.

    @property
    def _all_words(self) -> str:
        return " , ".join(map(words_of, (self.attrs.get("standard_name"), self.name, self.long_name)))

    @property
    def _subject(self) -> str:
        return words_of(self.attrs.get("standard_name")) or self._all_words

    @cached_property
    def kind(self) -> Kind:
        for kind, pattern in _OPERATIONS.items():
            if _says(self._all_words, pattern):
                return kind
        if "difference" in self.attrs.get("units_metadata", ""):
            return Kind.DIFFERENCE
        if self._is_direction:
            return Kind.DIRECTION
        kind = next((kind for kind, pattern in _SUBJECTS.items() if _says(self._subject, pattern)), Kind.PLAIN)
        is_no_amount = spelled(split_scale(self.units)[1]) in _NO_AMOUNT_UNITS
        return Kind.PLAIN if kind is Kind.AMOUNT and is_no_amount else kind

    @property
    def _bare_name(self) -> str:
        """In words, without the units in its brackets."""
        return words_of(re.sub(rf"[(\[]{re.escape(self.units or '')}[)\]]", "", self.name))

    @property
    def _is_direction(self) -> bool:
        if "standard_name" in self.attrs:
            return self._subject.endswith(("from direction", "to direction"))
        named = re.fullmatch(f"(?:{_DIRECTION}){_NAME_ENDING}", self._bare_name)
        is_angle = re.fullmatch(_ANGLE_UNITS, split_scale(self.units or "deg")[1].casefold())
        return bool(is_angle and (named or _says(words_of(self.long_name), "wind direction")))

    @property
    def is_wind_speed(self) -> bool:
        if "standard_name" in self.attrs:
            return self._subject == "wind speed"
        return bool(re.fullmatch(f"(?:{_SPEED}){_NAME_ENDING}", self._bare_name))

    @property
    def concerns_precipitation(self) -> bool:
        """As rain does, and also its anomaly or its trend."""
        return _says(self._subject, _PRECIPITATION) and not _says(self._subject, "temperature")

    @property
    def is_recognised(self) -> bool:
        """Whether its metadata say what it is, so that its values need not."""
        return self.kind is not Kind.PLAIN or "standard_name" in self.attrs or _says(self._subject, "temperature")

    @property
    def lacks_true_zero(self) -> bool:
        """Whether a ratio of two of its values means nothing."""
        is_temperature = _says(self._subject, "temperature|tas|tmax|tmin|tavg|temp") and spelled(self.units) != "K"
        return self.kind in (Kind.SIGNED, Kind.DIFFERENCE) or has_offset(self.units) or is_temperature

    @property
    def has_isolines(self) -> bool:
        """Whether it is a pressure or a height of the kind that weather maps draw as lines."""
        is_named = _says(
            self._subject, r"(?<!vapor )(?<!vapour )pressure|m?slp|psl|prmsl|geopotential|zg?(?: \d+)?|hgt|gph"
        )
        return self.kind is Kind.PLAIN and (is_named or spelled(self.units) == "gpm")

    @property
    def is_rate(self) -> bool:
        return bool(
            re.search(r"(?:/ ?|\bper )(?:s|h|hr|hour|d|day)\b|\b(?:s|h|hr|hour|d|day)(?:\^|\*\*)?-1", self.units or "")
        )

    @property
    def changes_smoothly(self) -> bool:
        """Whether a value between two times lies between theirs. A total, an extreme or a direction does not."""
        is_of_period = re.search(r": (sum|maximum|minimum)", self.attrs.get("cell_methods", ""))
        return self.kind not in (Kind.AMOUNT, Kind.DIRECTION) and not is_of_period

    @property
    def gauge_resolution(self) -> float:
        """For an amount of rain or snow: 0.1 mm, or as much in a day, in its units (WMO-No. 8). Otherwise 0."""
        for depth_units in ("mm", "mm d-1") if self.kind is Kind.AMOUNT and self.units else ():
            with suppress(GeosphError):
                return 0.1 * conversion(depth_units, self.units, "")[0]
        return 0.0

    @property
    def may_be_negative(self) -> bool:
        """Whether zero is no bound of it, however many of its values lie there."""
        is_signed = self.kind in (Kind.SIGNED, Kind.DIFFERENCE, Kind.DROUGHT_INDEX)
        return is_signed or _says(self._all_words, _SUBJECTS[Kind.PLAIN])

    def conversion_to(self, other: "Quantity", what: str) -> tuple[float, float]:
        """(factor, shift). There is no shift if either is a difference: an anomaly of 1 K is one of 1 °C."""
        factor, shift = conversion(self.units, other.units, what)
        is_difference = {self.kind, other.kind} & {Kind.DIFFERENCE, Kind.STANDARD_ERROR}
        return factor, 0.0 if is_difference else shift

    # Quantities that follow from it.

    def changed(self, **attrs: str) -> "Quantity":
        return Quantity(self.name, {**self.attrs, **attrs})

    @property
    def _without_units(self) -> str:
        """Its long name, for a quantity in other units."""
        return self.long_name.replace(f" ({self.units})", "")

    def difference(self, long_name: str) -> "Quantity":
        return Quantity(self.name, {"long_name": long_name, **self.difference_attr()})

    def anomaly(self, *, relative: bool = False, standardized: bool = False) -> "Quantity":
        attrs = {key: self.attrs[key] for key in ("cell_methods",) if key in self.attrs}
        if relative:
            return Quantity(
                self.name, attrs | {"long_name": f"{self._without_units} as a percentage of normal", "units": "%"}
            )
        if standardized:
            return Quantity(
                self.name, attrs | {"long_name": f"standardized {self._without_units} anomaly", "units": "1"}
            )
        if (standard_name := self.attrs.get("standard_name")) in _WITH_ANOMALY_NAMES:
            attrs["standard_name"] = f"{standard_name}_anomaly"
        return self.difference(f"{self.long_name} anomaly").changed(**attrs)

    def percentile(self) -> "Quantity":
        subject = self._without_units.removesuffix(" anomaly")
        return Quantity(self.name, {"long_name": f"percentile rank of {subject}", "units": "%"})

    def precipitation_index(self) -> "Quantity":
        return Quantity("spi", {"long_name": "standardized precipitation index", "units": "1"})

    def trend(self) -> "Quantity":
        attrs = {"long_name": f"trend of {self.long_name.removesuffix(' anomaly')}"}
        if change := self.difference_attr().get("units"):
            attrs["units"] = f"{change}/(10 year)" if change.isalpha() else f"({change})/(10 year)"
        return Quantity(self.name, attrs)

    def over_time(self, dim: Any, method: str) -> "Quantity":
        """Its mean or its sum over longer periods. What its values were before stays in the cell methods."""
        old = self.attrs.get("cell_methods", "")
        before = re.findall(rf"\b{dim}: (\w+(?: (?:within|over) \w+)?)", old)
        others = re.sub(rf"\b{dim}: \w+(?: (?:within|over) \w+)?(?: \([^)]*\))?", "", old).split()
        told = before and before not in ([method], ["point"])
        of_what = [f"(of values that are each a {', then a '.join(before)})"] if told else []
        return self.changed(cell_methods=" ".join([*others, f"{dim}: {method}", *of_what]))

    def area_mean(self, weighted_by: Any = None) -> "Quantity":
        how = f" (weighted by {words_of(weighted_by)})" if weighted_by else ""
        return self.changed(cell_methods=f"{self.attrs.get('cell_methods', '')} area: mean{how}".strip())
