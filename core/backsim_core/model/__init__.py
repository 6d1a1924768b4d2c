"""Model text to a checked model, with its distributions and its structure."""
