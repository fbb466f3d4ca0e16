"""Fields from scattered observations, by spherical polynomial interpolation–regression."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geosph._version import __version__
from geosph.errors import GeosphError, GeosphWarning

if TYPE_CHECKING:
    from geosph import core
    from geosph.bundled import sample_path
    from geosph.core.covariance.prior import Smoothing
    from geosph.fitting.exact.marking import Antipodal, Fekete, mark_exact
    from geosph.fitting.fit import fit
    from geosph.fitting.instruments.networks import Networks
    from geosph.fitting.validation import cross_validate
    from geosph.fitting.wind import fit_wind
    from geosph.observations.opening import open_observations
    from geosph.observations.station_lists import open_stations
    from geosph.output.contours import write_contours
    from geosph.output.rasters import write_geotiff
    from geosph.output.tables import write_csv
    from geosph.output.writing import write_netcdf, write_zarr
    from geosph.plotting.breaks import plot_breaks
    from geosph.plotting.curves import plot_series, plot_station
    from geosph.plotting.fit_checks import plot_diagnostics, plot_residuals
    from geosph.plotting.maps import plot_map
    from geosph.plotting.series import plot_panels, write_gif
    from geosph.reconstruction.loading import load_reconstruction
    from geosph.reconstruction.reconstruction import Reconstruction
    from geosph.reconstruction.several import Reconstructions
    from geosph.reconstruction.wind import Wind

# Imported on first use: geosph.core then needs no xarray, and only drawing needs matplotlib.
_HOMES = {
    "Antipodal": "fitting.exact.marking",
    "Fekete": "fitting.exact.marking",
    "Networks": "fitting.instruments.networks",
    "Reconstruction": "reconstruction.reconstruction",
    "Reconstructions": "reconstruction.several",
    "Smoothing": "core.covariance.prior",
    "Wind": "reconstruction.wind",
    "cross_validate": "fitting.validation",
    "fit": "fitting.fit",
    "fit_wind": "fitting.wind",
    "load_reconstruction": "reconstruction.loading",
    "mark_exact": "fitting.exact.marking",
    "open_observations": "observations.opening",
    "open_stations": "observations.station_lists",
    "plot_breaks": "plotting.breaks",
    "plot_diagnostics": "plotting.fit_checks",
    "plot_map": "plotting.maps",
    "plot_panels": "plotting.series",
    "plot_residuals": "plotting.fit_checks",
    "sample_path": "bundled",
    "plot_series": "plotting.curves",
    "plot_station": "plotting.curves",
    "write_contours": "output.contours",
    "write_csv": "output.tables",
    "write_geotiff": "output.rasters",
    "write_gif": "plotting.series",
    "write_netcdf": "output.writing",
    "write_zarr": "output.writing",
}

__all__ = [
    "Antipodal",
    "Fekete",
    "GeosphError",
    "GeosphWarning",
    "Networks",
    "Reconstruction",
    "Reconstructions",
    "Smoothing",
    "Wind",
    "__version__",
    "core",
    "cross_validate",
    "fit",
    "fit_wind",
    "load_reconstruction",
    "mark_exact",
    "open_observations",
    "open_stations",
    "plot_breaks",
    "plot_diagnostics",
    "plot_map",
    "plot_panels",
    "plot_residuals",
    "plot_series",
    "plot_station",
    "sample_path",
    "write_contours",
    "write_csv",
    "write_geotiff",
    "write_gif",
    "write_netcdf",
    "write_zarr",
]


def __getattr__(name: str) -> Any:
    if name == "core":
        return import_module("geosph.core")
    if name not in _HOMES:
        raise AttributeError(f"module 'geosph' has no attribute {name!r}")
    return getattr(import_module(f"geosph.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
