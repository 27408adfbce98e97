"""What a fit supports: the features that do not combine, and the members it lacks."""
