"""From one long series to the law of its next stages. The fitting is NumPy."""
