"""A 2:1 forest of trees over the user's cells, as in Burstedde, Wilcox and Ghattas (2011)."""
