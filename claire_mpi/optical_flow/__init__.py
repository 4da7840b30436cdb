"""Optical flow by accelerated optimisation on diffeomorphisms.

Equation and algorithm numbers are those of Sundaramoorthi, Yezzi and Benyamin, "Accelerated
optimization in the PDE framework: formulations for the manifold of diffeomorphisms".
"""
