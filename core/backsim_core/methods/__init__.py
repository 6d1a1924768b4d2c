"""A module for each method that a job can name; their registry; and the automatic choice."""
