"""Whole registration runs, from files to a stored result, and what is made from a result."""
