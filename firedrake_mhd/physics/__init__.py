"""Ideal MHD as pointwise UFL: the only place where the physics is written."""
