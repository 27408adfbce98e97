"""GEE for one number at each occasion: `WeightedGEE`, `NonlinearGEE`, and correlations."""
