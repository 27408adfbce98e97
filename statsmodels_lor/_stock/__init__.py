"""How is a statsmodels model read and changed? Every use of its internals is here."""
