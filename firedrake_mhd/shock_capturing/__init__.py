"""The default scheme's artificial viscosity and local bounds, as operations of a stage."""
