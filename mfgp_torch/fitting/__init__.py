"""From data and options to fitted hyperparameters."""
