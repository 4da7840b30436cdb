"""Compiled loops over one rank's arrays, and their typed wrappers. No MPI here."""
