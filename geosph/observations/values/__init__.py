"""Numbers, times, positions and markers of missing data, as people write them."""
