"""A user's own linear model, solved on a tree or a lattice by HiGHS."""
