"""Jobs that resume where they stopped, and run here, in local workers or on a Dask cluster.

`batch.run_jobs` takes any `jobs.Job`, and uses `store`, `runners` and `workers`. The other modules
are the grid on input selection that `sweep` runs through it.
"""
