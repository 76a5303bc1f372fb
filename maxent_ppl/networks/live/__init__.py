"""Users' own models, run by their own code. Each framework has one file."""
