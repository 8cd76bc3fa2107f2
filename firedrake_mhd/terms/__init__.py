"""What a run adds to the ideal equations. Each folder holds all of one term."""
