"""What passes between a method and whoever drives it: units, budgets, checkpoints and results."""
