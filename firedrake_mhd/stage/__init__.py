"""A stage as a list of operations on a cell, and those operations that every scheme has."""
