"""One registration, from its inputs to its result."""
