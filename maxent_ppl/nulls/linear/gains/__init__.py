"""The distribution of the gains, p(D) ∝ (1 - Q(D))^(-1/2), once (w, I) are integrated out.

Throughout, ``G = γ / √(4αβ)``, the *drive* is ``G D``, ``Q = |G D|²``, and the *gap* is ``1 - Q``.
"""
