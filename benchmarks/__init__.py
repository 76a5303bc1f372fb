"""Each case beside its baseline. Run them with `make bench`; docs/performance.md has the results."""
