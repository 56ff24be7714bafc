"""Single transport problems, solved in batches."""
