"""Time-dependent optimal transport, solved all at once in space and time."""
