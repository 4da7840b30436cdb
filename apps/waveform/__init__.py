"""Acoustic full-waveform inversion in 2D, on the problem protocol of `claire_mpi.optimize`."""
