"""Every kind of network, its simulation and its training.

To add a kind, subclass `ArrayNetwork` (base.py) in one file with `_axes`, `_options` and `_in_jax`,
export it, and add a line to `KINDS` in files/storage/kinds.py. It then runs, saves, gets a report
and has an ensemble. `explain` also needs `PlainNetwork`. tests/networks/test_base.py has a toy
kind. A framework is one file, ``live/*_models.py``, and a line in live/wrap.py.
"""
