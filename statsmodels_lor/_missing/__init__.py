"""What can be done about missed visits? Patterns, imputation and tipping points."""
