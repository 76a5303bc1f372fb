"""Networks that wrap the user's own, live models. Each framework has one ``*_models`` file."""
