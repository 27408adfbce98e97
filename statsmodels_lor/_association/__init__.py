"""Association: pair tables, Goodman models and joint probabilities. Arrays only."""
