"""From the columns, labels and formulas of users to validated arrays."""
