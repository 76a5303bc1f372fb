"""Which ways of learning end at maximum entropy? docs/learning.md has the study."""
