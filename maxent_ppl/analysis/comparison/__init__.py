"""Networks from any source against maximum entropy. docs/comparison.md gives the method."""
