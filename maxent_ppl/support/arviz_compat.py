"""Moved to `inference.arviz_compat`."""
# ruff: noqa: F403

from maxent_ppl.inference.arviz_compat import *
