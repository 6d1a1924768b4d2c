"""What follows from any result: forecasts, and checks of the model against its data."""
