"""One known table in random dress gives its known values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geosph

TIMES = pd.date_range("2021-03-13", periods=16, freq="3h")
VALUES = np.round(11.3 + 4 * np.sin(np.arange(16.0)), 1)
GAPS = np.isin(np.arange(16), [2, 5, 6, 11])

MARKERS = (
    [""],
    ["NA"],
    ["-999"],
    ["-9999.9"],
    ["-999", "-998"],
    ["-9900"],
    ["-8888", "-9999"],
    ["9999", "9998"],
    ["M"],
)
TIME_FORMS = (
    {"time": "%Y-%m-%dT%H:%M"},
    {"Datum": "%d.%m.%Y", "Uhrzeit": "%H:%M"},
    {"Data": "%Y/%m/%d", "Hora UTC": "%H%M UTC"},
    {"date": "%Y%m%d", "hour": "%H"},
    {"YR": "%Y", "MO": "%m", "DA": "%d", "HR": "%H"},
    {"Year": "%Y", "DOY": "%j", "Hour": "%H%M"},
    {"time": "decimal"},
)
FACTS = (
    ["Station: 0421", "Latitude: 48.5", "Longitude: -3.25", ""],
    ["# station id = 0421", "# It stands at 48.5°N, 3.25°W"],
    ["STATION:{0}0421", "LATITUDE:{0}48{1}5", "LONGITUDE:{0}-3{1}25"],
    ["Station ID{0}Latitude{0}Longitude", "0421{0}48{1}5{0}-3{1}25", ""],
    None,
)
EXTRAS = ({}, {"alti": "29{1}9{i}"}, {"quality": "G"}, {"remark": "seen by eye", "rh": "8{i}"})
FOOTERS = ([], ["", "Source: the regional network"], ["", "Summary", "count{0}mean", "16{0}11{1}5"])


def dressed(rng):
    def pick(options):
        return options[rng.integers(len(options))]

    delimiter, decimal = pick([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", ".")])
    markers, facts, in_tenths = pick(MARKERS), pick(FACTS), rng.random() < 0.3
    columns = {} if facts else {"id": ["0421"] * 16, "lat": [f"48{decimal}5"] * 16, "lon": [f"-3{decimal}25"] * 16}
    for name, form in pick(TIME_FORMS).items():
        years = [f"{2021 + (time - pd.Timestamp('2021')) / pd.Timedelta(days=365):.6f}" for time in TIMES]
        columns[name] = [year.replace(".", decimal) for year in years] if form == "decimal" else TIMES.strftime(form)
    numbers = [f"{10 * value:.0f}" if in_tenths else f"{value:.1f}".replace(".", decimal) for value in VALUES]
    gaps = [markers[i == 11 and len(markers) > 1].replace(".", decimal) for i in range(16)]
    columns["TG"] = np.where(GAPS, gaps, numbers)
    for name, form in pick(EXTRAS).items():
        columns[name] = [form.format(delimiter, decimal, i=i % 7) for i in range(16)]
    above = ["TG : mean temperature in 0.1 °C"] * in_tenths + (facts or [])
    rows = [delimiter.join(row) for row in (columns, *zip(*columns.values(), strict=True))]
    lines = [*above, *rows, *pick(FOOTERS)]
    return "\n".join(line.format(delimiter, decimal) for line in lines) + "\n", in_tenths


@pytest.mark.filterwarnings("ignore::geosph.GeosphWarning")
@pytest.mark.parametrize("seeds", [range(start, start + 30) for start in (0, 30, 60, 90)])
def test_any_dress_gives_the_known_values(seeds, tmp_path):
    for seed in seeds:
        text, in_tenths = dressed(np.random.default_rng(seed))
        (tmp_path / "table.txt").write_text(text, "utf-8")
        try:
            obs = geosph.open_observations(tmp_path / "table.txt")
        except geosph.GeosphError as error:
            if "'Summary'" in str(error):
                continue  # a second table as wide as the first is named
            raise
        assert (obs.station.item(), obs.lat.item(), obs.lon.item()) == ("0421", 48.5, -3.25)
        assert_array_equal(obs.time, TIMES)
        assert obs.TG.attrs.get("units") == ("0.1 °C" if in_tenths else None)
        assert_allclose(obs.TG[:, 0] / (10 if in_tenths else 1), np.where(GAPS, np.nan, VALUES))
        assert "elevation" not in obs.coords
