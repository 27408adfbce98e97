"""Model and results classes."""
