"""Vector arithmetic, random streams and resampling."""
