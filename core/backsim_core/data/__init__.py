"""Files to columns, and columns to a series with its times."""
