"""Each case beside its baseline: `make bench`. docs/performance.md has the results."""
