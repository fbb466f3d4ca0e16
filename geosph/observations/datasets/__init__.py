"""From NetCDF layouts to reports."""
