"""The paper's equations: objective, distances, regularizers, state and preconditioners."""
