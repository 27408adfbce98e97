"""What is the association within clusters? Odds ratios and correlations."""
