"""Runge–Kutta tables, super-steps and the step controller. They know nothing of arrays."""
