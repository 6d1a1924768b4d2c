"""The methods of the task `fit`."""
