"""Pairs made ready to compare."""
