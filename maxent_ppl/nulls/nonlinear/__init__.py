"""Maximum entropy without linearising, by Newton steps on particles: docs/nonlinear-method.md.

Inside this package every weight is divided by its standard deviation, and particles are float32.
"""
