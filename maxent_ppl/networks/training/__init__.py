"""Non-linear networks trained by gradient descent."""
