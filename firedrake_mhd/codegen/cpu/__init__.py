"""The CPU's schedule: a cell in each lane of a vector register, launched by PyOP2."""
