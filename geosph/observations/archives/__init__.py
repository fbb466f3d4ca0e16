"""The formats of the large archives. Each is known by its first lines, and read by its published description."""

from geosph.observations.archives import dwd, ghcn_daily, ghcn_hourly, ghcn_monthly, ghcn_stations, gsod, isd, knmi
from geosph.observations.archives.archive import Archive

_ARCHIVES = (
    ghcn_monthly.RECORDS,
    ghcn_monthly.PRECIPITATION,
    ghcn_hourly.TABLE,
    ghcn_daily.RECORDS,
    ghcn_daily.BY_YEAR,
    ghcn_daily.BY_STATION,
    ghcn_daily.ORDER,
    ghcn_stations.LIST,
    gsod.TABLE,
    isd.TABLE,
    dwd.TABLE,
    dwd.LIST,
    knmi.TABLE,
    knmi.LIST,
)


def recognise(text: bytes) -> Archive | None:
    start = text[: 2**15]
    return next((archive for archive in _ARCHIVES if archive.matches(start)), None)
