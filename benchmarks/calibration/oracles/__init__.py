"""Answers from NumPy and SciPy alone. Nothing here may import the product."""
