"""The maximum-entropy distribution as a NumPyro model, and the samplers that run it."""
