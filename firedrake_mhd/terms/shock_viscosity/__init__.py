"""A viscosity at the nodes of strong shocks, whose flux crosses faces."""
