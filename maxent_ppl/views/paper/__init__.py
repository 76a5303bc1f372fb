"""The paper's figures and four of this package's own, each saved with its numbers."""
