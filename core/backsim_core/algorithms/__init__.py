"""The algorithms of the papers. They take and return arrays, and read no job's options."""
