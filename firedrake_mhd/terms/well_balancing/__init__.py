"""Well-balancing about an equilibrium that the user gives."""
