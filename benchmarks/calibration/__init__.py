"""Hold every method to independent answers, on small models made at random."""
