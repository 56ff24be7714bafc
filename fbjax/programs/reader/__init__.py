"""From the user's stage function to data. Only this folder knows CVXPY."""
