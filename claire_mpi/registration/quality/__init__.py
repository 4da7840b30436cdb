"""The independent check of a finished map, and the verdict that rests on it."""
