"""What all results share: tests, tables, and the view that diagnostics take of a fit."""
