"""The OpenCL schedule: a node on each work-item, and the devices that run it."""
