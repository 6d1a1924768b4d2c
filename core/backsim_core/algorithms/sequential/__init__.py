"""SMC for targets that are written in Python, in NumPy alone (Lindsten and Schön, 2013, ch. 4)."""
