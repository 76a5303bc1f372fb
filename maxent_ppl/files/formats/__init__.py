"""From bytes to named arrays. Nothing in a file is ever executed.

To add a format, write a reader here, and give it a line in `_READERS` and its signature in
`container_of`. One that is only named, with a way to convert it, goes in foreign.py. A library's
layers become `Block` objects, as in files/roles/keras.py.
"""
