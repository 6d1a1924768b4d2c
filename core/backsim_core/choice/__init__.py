"""The automatic choice of a method and its options."""
