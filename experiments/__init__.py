"""The paper's figures. Each `figNN.make` returns the figure and the numbers behind it."""
