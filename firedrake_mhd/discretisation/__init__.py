"""The DG operator as parts of kernels: cells, faces, ghosts and geometric terms."""
