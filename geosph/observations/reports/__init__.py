"""One row for each report, and from those rows to the layout (time, station)."""
