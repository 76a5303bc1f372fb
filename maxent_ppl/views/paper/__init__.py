"""The figures of the paper, and two more, each with its numbers."""
