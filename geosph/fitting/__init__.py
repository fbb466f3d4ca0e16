"""From observations to a Reconstruction: check, choose the method, and build the dask graph."""
