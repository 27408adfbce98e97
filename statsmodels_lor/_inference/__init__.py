"""What do all results share? Tests, tables, and the view that diagnostics take."""
