"""The initial alignment, and the rigid, similarity and affine registrations."""
