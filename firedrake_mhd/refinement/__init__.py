"""Adaptive meshes: which cells to have, and how a run moves onto them."""
