"""Passive scalars: mass fractions that move with the gas."""
