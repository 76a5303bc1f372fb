"""Whether a fit can be trusted. `diagnose` lists the checks, and docs/samplers.md their limits."""
