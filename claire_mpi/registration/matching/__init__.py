"""Discrete matching on small grids that each rank holds whole: descriptors, costs and choices."""
