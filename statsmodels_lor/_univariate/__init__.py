"""The models for single responses, and their results."""
