"""Test a network against maximum entropy. docs/calibration.md describes the method."""
