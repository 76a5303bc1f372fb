"""Small helpers that every part of the package shares. Only the exceptions are public."""
