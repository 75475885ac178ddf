"""For each model: its prior, and how that is fitted."""
