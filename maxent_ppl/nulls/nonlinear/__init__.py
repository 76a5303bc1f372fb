"""Maximum entropy without linearising, by Newton's method on particles. See docs/nonlinear.md.

Inside this package every weight is divided by its standard deviation, and particles are float32.
"""
