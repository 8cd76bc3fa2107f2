"""Dual energy: where the heat is a small part of E, the pressure is not found from E."""
