"""The particle smoothers."""
