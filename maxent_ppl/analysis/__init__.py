"""Questions put to a network or a fit, and answered with a null model."""
