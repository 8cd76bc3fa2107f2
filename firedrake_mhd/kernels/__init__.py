"""The kernels of a Runge–Kutta stage, described once for every cell type and device."""
