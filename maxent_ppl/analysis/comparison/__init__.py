"""Networks from any source against maximum entropy. docs/calibration.md gives the method."""
