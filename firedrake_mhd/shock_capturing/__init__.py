"""The default scheme's modal viscosity and local bounds, as operations of a stage."""
