"""From bytes to named arrays. Nothing in a file is ever executed."""
