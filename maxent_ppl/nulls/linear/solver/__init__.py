"""From a task to its multipliers, in float64 NumPy. docs/methods.md derives the equations."""
