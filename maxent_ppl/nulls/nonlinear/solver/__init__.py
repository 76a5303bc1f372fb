"""Newton's method on particles, and the check of its result on new chains."""
