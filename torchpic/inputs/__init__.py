"""The one door: users' arrays and frames become checked features and outcomes."""
