"""One statement about several networks, each of which has its own ensemble.

- `table` is what `sample_ensemble` gives for many networks, and `members` reads what is pooled.
- `combine` has the test across networks, and `result` holds what it finds.
"""
