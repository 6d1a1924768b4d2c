"""The forward pass, and the methods that need nothing more."""
