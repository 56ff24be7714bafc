"""Any distributions, joined by a Gaussian dependence."""
