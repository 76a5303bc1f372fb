"""Newton's method on particles, and the check of its result on new chains.

Each Newton step is shortened until importance weights can follow it. The particles are then
resampled and moved, by Langevin steps and by jumps from a fitted Gaussian mixture. The last steps
average over many sweeps, and bridge sampling gives the normaliser.
"""
