"""The first alignment."""
