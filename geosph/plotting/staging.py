"""A Scene, from whatever the user passed."""

from typing import Any

import xarray as xr

from geosph.conventions.cells import without_repeats
from geosph.conventions.decoding import decoded_array
from geosph.conventions.grids import has_grid
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import PERIOD, period_of, with_true_period
from geosph.conventions.stations import conform
from geosph.errors import GeosphError, listing, suggestion
from geosph.plotting.frames import RegionOption, chosen_box
from geosph.plotting.grids import known_grid, known_in, map_grid
from geosph.plotting.marks import in_units_of_field, positions_only
from geosph.plotting.regions import painted
from geosph.plotting.scene import Field, Hatch, Scene, Stations, StationStyle
from geosph.plotting.station_plots import model_elements
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.places.features import FeatureTable
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.several import Reconstructions
from geosph.reconstruction.sliced import Evaluable
from geosph.reconstruction.wind import Wind


def stage(
    data: Field,
    *,
    stations: Stations = None,
    station_style: StationStyle = "dots",
    hatch: Hatch = False,
    fade: bool = True,
    region: RegionOption = "auto",
    wind: Wind | xr.Dataset | None = None,
    isolines: Field | str | None = None,
    polygons: Any = None,
    covariates: Any = None,
) -> Scene:
    """Nothing is computed until the scene is loaded."""
    data, isolines = _parted(data, isolines)
    features = None if polygons is None else FeatureTable.of(polygons)
    outlines = None if features is None else features.on_the_globe(each_counts=False)
    box = data._network_box() if isinstance(data, Evaluable) else None
    if isinstance(data, xr.Dataset | xr.DataArray) and "region" in data.dims and not has_grid(data):
        if features is None or outlines is None:
            raise GeosphError("Means by region are drawn on their polygons. Pass those as polygons=.")
        data, box = painted(data, features, outlines)
        fade = False
    layers = {"field": data, "lines": isolines, "wind": wind}
    if covariates is not None and not any(isinstance(layer, Evaluable) for layer in layers.values()):
        raise GeosphError("A grid has its covariates in it already. Leave them out, or draw the fit itself.")

    grids = {}
    known = {}
    for name, layer in layers.items():
        if isinstance(layer, Evaluable):
            shown = chosen_box(region, box or layer._network_box())
            own = _covariates_of(layer, covariates)
            errors = {"uncertainty": True} if name == "field" and hatch is not False else {}
            grids[name] = map_grid(layer, shown, 150 if name == "wind" else 400, covariates=own, **errors)
            if fade or name == "lines" or layer._field.quantity.has_isolines:  # highs and lows need errors too
                known[name] = known_grid(layer, shown, own)
        elif layer is not None:
            grids[name] = _tidy(layer)
            known[name] = _known_of(grids[name])

    grid = _tidy(grids["field"])
    if _is_wind(grid):  # a wind is drawn over its own speed
        if wind is None:
            grids["wind"] = grid
            known["wind"] = known.get("field")
        grid = _speed(grid)
    field = _field_of(grid)
    error = grid.get(f"{field.name}_std") if isinstance(grid, xr.Dataset) and hatch is not False else None
    if hatch is not False and error is None:
        raise GeosphError("Hatching needs the standard error. Pass the whole Dataset from to_grid(uncertainty=True).")
    if stations is None and station_style != "dots":
        stations = True
    is_model = station_style == "model" and stations is not False
    return Scene(
        field,
        error,
        None if is_model else _marked(stations, data, field),
        box,
        _components(grids.get("wind")),
        outlines,
        xr.Dataset({"field": _named(_field_of(_tidy(grids["lines"])))}) if "lines" in grids else None,
        model_elements(_reports(stations, list(layers.values()))) if is_model else None,
        {name: errors for name, errors in known.items() if errors is not None},
        fade,
    )


def _parted(data: Any, isolines: Any) -> tuple[Any, Any]:
    """The field and that of the isolines, if the one holds both."""
    if isinstance(isolines, str):
        names = list(map(str, data)) if isinstance(data, xr.Dataset | Reconstructions) else []
        if isolines not in names:
            raise GeosphError(
                f"The field has no variable {isolines!r} for the isolines.{suggestion(isolines, names)} Pass its fit "
                "or its grid instead."
            )
        if isinstance(data, xr.Dataset):
            data = data.set_coords([name for name, variable in data.items() if not variable.ndim])
            own = [name for name in (isolines, f"{isolines}_std") if name in data]
            return data.drop_vars(own), data[own]
        return _parted(Reconstructions({name: data[name] for name in names if name != isolines}), data[isolines])
    if isinstance(data, Reconstructions):
        if len(data) != 1:
            raise GeosphError(f"These are fits of {listing(data)}. Choose one to fill the map, as in fits['name'].")
        data = data[next(iter(data))]
    return data, isolines


def _covariates_of(fitted: Evaluable, covariates: Any) -> Any:
    """A dict may hold those of all the fits that are drawn."""
    if not fitted._field.covariates:
        return None
    if isinstance(covariates, dict):
        return {name: values for name, values in covariates.items() if name in fitted._field.covariates}
    return covariates


def _tidy(data: Any) -> Any:
    """With its labels as coordinates, and its times marked with their period."""
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise GeosphError(
            f"A map shows a gridded DataArray or Dataset, or a Reconstruction, not a {type(data).__name__}."
        )
    if isinstance(data, xr.Dataset):
        data = without_repeats(data)
        data = data.set_coords([name for name, v in data.data_vars.items() if not v.ndim])
    data = with_true_period(data)
    if (dim := time_dim(data)) and PERIOD not in data[dim].attrs:
        period = period_of(data if isinstance(data, xr.Dataset) else data.coords.to_dataset(), dim)
        data = data.assign_coords({dim: data[dim].assign_attrs({PERIOD: period}).variable}) if period else data
    return data


def _is_wind(grid: Any) -> bool:
    return isinstance(grid, xr.Dataset) and {"u", "v"} <= set(grid)


def _field_of(grid: xr.Dataset | xr.DataArray) -> xr.DataArray:
    return decoded_array(grid if isinstance(grid, xr.DataArray) else grid[main_variable(grid)])


def _named(field: xr.DataArray) -> xr.DataArray:
    """So that it is recognised under another name."""
    return field.assign_attrs(long_name=Quantity.of(field).long_name)


def _known_of(grid: xr.Dataset | xr.DataArray) -> xr.Dataset | None:
    if isinstance(grid, xr.DataArray):
        return None
    names = ["u", "v"] if _is_wind(grid) else [name for name in grid if f"{name}_std" in grid]
    return known_in(grid, names) if names else None


def _marked(stations: Stations, drawn: Any, field: xr.DataArray) -> xr.Dataset | None:
    if stations is True and isinstance(drawn, Evaluable):
        stations = drawn if isinstance(drawn, Wind) else Reconstruction(drawn._field)
    if (marked := _station_data(stations)) is None:
        return None
    marked = in_units_of_field(marked, field)
    return marked[[name for name in (field.name, "observed", "exact", "rejected", "lat", "lon") if name in marked]]


def _reports(stations: Stations, drawn: list[Any]) -> list[xr.Dataset]:
    """The observations that were given; or the reports that the fits kept, each under its own name."""
    if isinstance(stations, xr.Dataset) and "observed" not in stations:
        return [conform(stations)]
    fits = [fit for fit in (drawn if stations is True else [stations]) if isinstance(fit, Reconstruction | Wind)]
    if not fits:
        raise GeosphError("Station models need the reports. Pass the observations, or a fit, as stations=.")
    found = []
    for fit in fits:
        table = fit.stations
        kept = table["observed"].where(~table["rejected"])
        if isinstance(fit, Wind):
            variables = {name: kept.sel(component=name, drop=True) for name in "uv"}
        else:
            variables = {fit._field.quantity.name: kept.drop_attrs(deep=False).assign_attrs(fit._field.quantity.attrs)}
        found.append(xr.Dataset(variables).assign_coords(lat=table["lat"], lon=table["lon"]))
    return found


def _components(wind: xr.Dataset | None) -> xr.Dataset | None:
    if wind is None:
        return None
    named = {v.attrs.get("standard_name"): name for name, v in getattr(wind, "data_vars", {}).items()}
    u = named.get("eastward_wind", "u")
    v = named.get("northward_wind", "v")
    if not isinstance(wind, xr.Dataset) or u not in wind or v not in wind:
        raise GeosphError("wind= must be a Wind, or a grid with the eastward and northward components u and v.")
    wind = wind.set_coords([name for name, own in wind.data_vars.items() if not own.ndim])
    return xr.Dataset({"u": wind[u], "v": wind[v]})


def _speed(wind: xr.Dataset) -> xr.Dataset:
    attrs = {"long_name": "wind speed", "standard_name": "wind_speed", "units": wind["u"].attrs.get("units", "")}
    if (eastward := Quantity.of(wind["u"])).kind is Kind.DIFFERENCE:
        attrs = {
            "long_name": f"magnitude of the {eastward.long_name.replace('eastward ', '')}",
            "units": attrs["units"],
        }
    added = {"speed": ((wind["u"] ** 2 + wind["v"] ** 2) ** 0.5).drop_attrs(deep=False).assign_attrs(attrs)}
    if "u_std" in wind and "v_std" in wind:
        added["speed_std"] = ((wind["u_std"] ** 2 + wind["v_std"] ** 2) / 2) ** 0.5
    return wind.drop_vars([name for name in ("u", "v", "u_std", "v_std") if name in wind]).assign(added)


def _station_data(stations: Stations) -> xr.Dataset | None:
    if stations is True:
        raise GeosphError("A grid does not hold its stations. Pass stations=fitted.stations, or plot the fit itself.")
    if stations is None or stations is False:
        return None
    if isinstance(stations, Reconstruction | Wind) and stations._field.steps:  # where they are, but not their values
        data = stations._field.fit.reports
        data = data.isel(component=0, drop=True) if "component" in data.dims else data
        return positions_only(data, data["observed"].notnull())
    marked = stations.stations if isinstance(stations, Reconstruction | Wind) else conform(stations)
    if "component" in marked.dims:
        speeds = (marked["observed"] ** 2).sum("component", skipna=False) ** 0.5
        marked = marked.isel(component=0, drop=True).assign(
            observed=speeds.drop_attrs(deep=False).assign_attrs(units=marked["observed"].attrs.get("units", ""))
        )
    return marked


def fields_of(grid: xr.Dataset) -> list[Any]:
    """Its variables, standard errors and cell bounds aside."""
    names = [name for name, v in grid.data_vars.items() if v.ndim and not str(name).endswith(("_bnds", "_bounds"))]
    return [name for name in names if not (str(name).endswith("_std") and str(name)[:-4] in names)]


def main_variable(grid: xr.Dataset) -> Any:
    names = fields_of(grid)
    if len(names) != 1:
        raise GeosphError(f"The Dataset has the fields {listing(names)}. Choose one, as in grid['name'] (--variable).")
    return names[0]
