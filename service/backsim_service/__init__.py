"""The HTTP API and the local stack. Internal."""
