"""Jobs that resume where they stopped, and run here, in local workers or on a Dask cluster.

`batch.run_jobs` takes any `job.Job`, and uses `store`, `runners` and `workers`.
"""
