"""Writing from many ranks, so that files appear whole or not at all."""
