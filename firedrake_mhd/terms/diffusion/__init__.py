"""Resistivity, viscosity and heat conduction, by the local DG method (Cockburn and Shu, 1998)."""
