"""Gravity, and the source terms that users write."""
