"""What can be said about a fit, from the data that made it or from others."""
