"""The published networks of benchmarks/published.py. A test is skipped if its files are absent."""

import pytest

from benchmarks import published
from benchmarks.published import DIVERSE, FOLDER, PUBLISHED

__all__ = ["DIVERSE", "FOLDER", "PUBLISHED", "load", "paths"]


def paths(name):
    if not (row := published.ALL[name]).present:
        pytest.skip(f"{row.file} or its trials are absent")
    return row.paths


def load(name):
    paths(name)
    return published.load(name)
