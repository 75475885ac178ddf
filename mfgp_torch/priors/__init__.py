"""What is believed before the data: moments, hyperparameters, and the structures to average."""
