"""The methods that are trained, each on the same data and budget."""
