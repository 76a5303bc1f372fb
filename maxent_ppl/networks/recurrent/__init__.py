"""Rank-one recurrent networks, and the context-dependent decision task that they perform."""
