"""The distribution of the gains, p(D) ∝ (1 - Q(D))^(-1/2), once (w, I) are integrated out.

These terms are used throughout:

- ``G = γ / √(4αβ)`` is the matrix of scaled multipliers.
- The *drive* is ``g = G D``. Given w and D, the mean of I is proportional to w g.
- ``Q = |G D|²``, and the *gap* is ``1 - Q``. It approaches 0 at the smallest variance.
- A *vertex*, or *pattern*, is a corner of the cube of gains: a D whose entries are 0 or 1.
"""
