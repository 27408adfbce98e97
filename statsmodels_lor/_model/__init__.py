"""`MultinomialLORGEE`, the model for ordinal and nominal responses, and its results."""
