"""A mesh as NumPy tables, and meshes from Gmsh files."""
