"""Station files, DataFrames and Datasets, read into one layout: (time, station)."""
