"""Positions and other station facts from a separate table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geosph.errors import GeosphError, counted, listing
from geosph.observations.notes import Notes
from geosph.observations.reports.record import ROLES, Reports, is_text


def join_stations(reports: Reports, stations: Reports, notes: Notes) -> Reports:
    """Add the columns of `stations` by id. What a report says itself is kept."""
    for table, what in ((reports, "The observations have"), (stations, "The stations table has")):
        if "station" not in table.rows:
            raise GeosphError(f"{what} no id column to join on. Name it with station_id= (--station-id).")
    if not {"lat", "lon"} <= set(stations.rows):
        raise GeosphError("The stations table has no latitude and longitude. Name them with lat= and lon=.")
    named = reports.rows["station"].cat.remove_unused_categories()
    codes, ids = named.cat.codes.to_numpy(), [*named.cat.categories, ""]  # the last serves code -1, for no id
    listed = stations.rows.drop(columns="time", errors="ignore").sort_values("lat", key=pd.isna, kind="stable")
    listed = listed.dropna(subset="station").astype({"station": object})
    keys = listed["station"]

    wanted = pd.Series(ids, dtype=object)
    if not (found := wanted.isin(keys)).all():  # a spreadsheet drops the leading zeros of one table
        spellings = pd.Series(keys.unique(), index=[key.lstrip("0") for key in keys.unique()])
        spellings = spellings[~spellings.index.duplicated(keep=False)]
        respelled = wanted[~found & wanted.str.fullmatch("[0-9]+")].str.lstrip("0").map(spellings).dropna()
        if len(respelled):
            notes.warn(f"{counted(len(respelled), 'id')} matched the stations table only without leading zeros.")
            wanted[respelled.index] = respelled

    places = listed[keys.isin(wanted)].dropna(subset=["lat", "lon"]).drop_duplicates(["station", "lat", "lon"])
    if (twice := places["station"].duplicated()).any():
        raise GeosphError(
            f"The stations table gives more than one position for {listing(places['station'][twice].unique())}. "
            "Keep one row for each, or put the positions beside the observations."
        )
    joined = listed.drop_duplicates("station").set_index("station").reindex(wanted)
    rows = dict(reports.rows.items())
    added = set()
    for label, column in joined.items():
        name = str(label)
        values = (column.array if is_text(column) else column.to_numpy())[codes]
        if name not in rows:
            rows[name] = values
            added.add(name)
        elif name in ROLES:
            rows[name] = np.where(rows[name].isna(), values, rows[name])
    return replace(
        reports,
        rows=pd.DataFrame(rows, reports.rows.index, copy=False),
        attrs={name: stations.attrs[name] for name in added & set(stations.attrs)} | reports.attrs,
        position_names=stations.position_names,
        per_station=reports.per_station | added,
    )
