"""Every measured figure of the manual. Each module's ``run`` prints its tables or returns its figures."""
