"""CLAIRE: registration by a stationary velocity, after an initial affine alignment."""
