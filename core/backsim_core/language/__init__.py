"""Model text to a checked model, its structure and its kernels."""
