"""Winds as stations report them: their components in metres a second."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, warn
from geosph.quantity import Kind, Quantity, words_of
from geosph.units import conversion, degrees_per, units_of

METRES_A_SECOND = "m s-1"
# On a direction whose reports were averaged as vectors: the speed that weighted them, and the length of their mean.
RESULTANT = "resultant_of"
# In the encoding of a variable whose reports were averaged as plain numbers.
AVERAGED = "averaged"

# In one metre a second.
KNOTS = 3600 / 1852
_UNITS_IN_NAME = {"knot": r"sknt|.*[ _](?:kts?|knots)", "mile hour-1": r".*[ _]mph", "km h-1": r".*[ _]kmh"}
_COMPASS = ("N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE", "S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW")
# A report of 0°, where north is written 360°, is a variable wind if it is no stronger than this.
_LIGHT = 3.2


@dataclass(frozen=True)
class WindNames:
    u: str | None = None
    v: str | None = None
    speed: str | None = None
    direction: str | None = None

    def found_in(self, obs: xr.Dataset) -> "WindNames":
        """Itself; or, if nothing is named, the one pair that the data plainly have."""
        if (self.u and self.v and not (self.speed or self.direction)) or (
            self.speed and self.direction and not (self.u or self.v)
        ):
            return self
        quantities = [Quantity.named(name, v.attrs) for name, v in getattr(obs, "data_vars", {}).items()]
        if not any(vars(self).values()):
            ways = [
                [found.name for found in quantities if found.attrs.get("standard_name", found.name) in names]
                for names in (("eastward_wind", "u"), ("northward_wind", "v"))
            ]
            polar = [
                [found.name for found in quantities if found.is_wind_speed],
                [found.name for found in quantities if found.kind is Kind.DIRECTION],
            ]
            if list(map(len, ways)) == [1, 1]:
                return WindNames(ways[0][0], ways[1][0])
            if list(map(len, polar)) == [1, 1]:
                return WindNames(speed=polar[0][0], direction=polar[1][0])
        raise GeosphError("Name the wind's variables: either u= and v=, or speed= and direction=.")


def speed_units(wind: xr.DataArray) -> str | None:
    """From its attributes, or else from its name."""
    in_name = (units for units, pattern in _UNITS_IN_NAME.items() if re.fullmatch(pattern, words_of(wind.name)))
    return units_of(wind) or next(in_name, None)


def in_metres_a_second(wind: xr.DataArray) -> xr.DataArray:
    """A wind that says nothing of its units, not even in its name, is taken to be so already."""
    factor = conversion(speed_units(wind), METRES_A_SECOND, f"The wind {wind.name!r}")[0]
    return wind if factor == 1 else wind * factor


def bearings(direction: Any, attrs: Mapping[Any, Any]) -> Any:
    """Degrees from which the wind blows; NaN for a code such as 990, which means variable."""
    degrees = direction * degrees_per(attrs.get("units"))
    degrees = degrees.where(abs(degrees) <= 360.001)
    return (degrees + 180) % 360 if str(attrs.get("standard_name", "")).endswith("to_direction") else degrees


def _from_words(words: Array, name: Any) -> Array:
    points = {point: 22.5 * i or 360.0 for i, point in enumerate(_COMPASS)}
    points |= dict.fromkeys(("", "VRB", "VAR", "VARIABLE", "CALM", "C", "M", "NAN", "NONE"), np.nan)
    distinct, codes = np.unique(np.char.upper(np.char.strip(words.astype(str))), return_inverse=True)
    try:
        return np.array([points[word] if word in points else float(word) for word in distinct])[codes].reshape(
            words.shape
        )
    except ValueError as error:
        raise GeosphError(f"The direction {name!r} holds neither degrees nor compass points ({error}).") from None


def components(obs: xr.Dataset, speed: xr.DataArray, direction: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Eastward and northward. A calm is zero whatever its direction, and a variable wind is left out."""
    weighted_by, _, resultant = str(direction.attrs.get(RESULTANT, "")).partition(" is ")
    if weighted_by == speed.name and resultant in obs:
        speed = speed.copy(data=obs[resultant].where(speed.notnull()).transpose(*speed.dims).data)
    elif direction.encoding.get(AVERAGED) or weighted_by:
        warn(
            f"The reader averaged reports of {direction.name!r} without knowing that it goes with {speed.name!r}. Call "
            "them wind_direction and wind_speed in the source, so that they are averaged as vectors."
        )
    attrs = direction.attrs
    name = direction.name
    speed = in_metres_a_second(speed)
    if direction.dtype.kind in "OUS":
        direction = direction.copy(data=_from_words(direction.values, name))
    degrees = bearings(direction.astype(float), attrs)
    in_tens = ((degrees % 10 == 0) | degrees.isnull()).all("station") & (degrees == 360).any("station")
    degrees = degrees.where(~(in_tens & (degrees == 0) & (speed <= _LIGHT)))
    if not (degrees.chunks or speed.chunks):
        _tell_of_directions(degrees, speed, name)
    angle = np.radians(degrees.where(speed != 0, 0))
    speed = speed.where(speed >= 0)
    return -speed * np.sin(angle), -speed * np.cos(angle)


def _tell_of_directions(degrees: xr.DataArray, speed: xr.DataArray, name: Any) -> None:
    if variable := int((degrees.isnull() & (speed > 0)).sum()):
        warn(f"Left out {counted(variable, 'wind')} with a speed but a variable or missing direction.")
    blowing = degrees.where(speed > 0)
    if blowing.count() >= 20 and blowing.min() < 3 and 30 <= blowing.max() <= 36 and (blowing.fillna(0) % 1 == 0).all():
        warn(f"The direction {name!r} stays within 0 to 36, and was taken for degrees. If it is in tens, multiply it.")
