"""Moved to `inference.fits` and `nulls.fits`."""
# ruff: noqa: F403

from maxent_ppl.inference.fits import *
from maxent_ppl.nulls.fits import *
