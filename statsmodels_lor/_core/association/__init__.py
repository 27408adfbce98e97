"""The association of pairs of responses: odds ratios, correlations, joint tables."""
