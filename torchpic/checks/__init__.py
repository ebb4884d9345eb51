"""The door: users' arrays and frames become checked tensors here, once. Private."""
