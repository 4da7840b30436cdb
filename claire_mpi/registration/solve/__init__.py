"""The schedule of stages, and running it."""
