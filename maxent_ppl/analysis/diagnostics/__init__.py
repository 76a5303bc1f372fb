"""Whether a fit can be trusted. docs/diagnostics.md lists the checks and their limits."""
