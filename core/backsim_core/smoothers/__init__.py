"""Methods that estimate past states from all the data."""
