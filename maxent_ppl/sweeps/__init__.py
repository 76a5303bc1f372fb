"""Grids of jobs, run here or on a Dask cluster, that resume where they stopped."""
