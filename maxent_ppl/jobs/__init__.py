"""Runs batches of jobs in this process, in local workers or on a Dask cluster, and resumes them.

The entry point is `batch.run_jobs`, which takes a list of `job.Job`. `runners` and `workers` run
the jobs, and `store` saves their outcomes.
"""
