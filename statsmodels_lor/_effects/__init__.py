"""What follows from the parameters? Predictions, their averages and marginal effects."""
