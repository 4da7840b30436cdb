"""Semi-Lagrangian transport along a stationary velocity, and the map that it generates."""
