"""The estimating equations, their weight matrices, and the solver."""
