"""The paper's Algorithm 1: the backward pass and its descent."""
