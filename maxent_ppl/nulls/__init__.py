"""The null models, which are siblings of one shape, and the Bayesian posterior.

A null model is a folder with its siblings' file names, as far as it needs them: distribution.py
(the public class), solve.py (the public function) and solver/, model.py (for NumPyro), kernels.py,
mcmc.py, checks.py, sampling.py and storage.py. To add one, export the class, add it to `KINDS` in
files/storage/kinds.py, and keep a saved file in tests/files/storage/version-1/. `run_mcmc` calls
its `model()`. Its report is its `_summary`, unless `PAGES` in views/reports/report.py gives it a
page.
"""
