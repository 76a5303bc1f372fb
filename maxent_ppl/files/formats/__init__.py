"""Read files of many formats as named arrays. Nothing in a file is ever executed."""
