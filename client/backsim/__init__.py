"""Inference in state-space models."""
