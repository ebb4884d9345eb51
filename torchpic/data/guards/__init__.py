"""What must not pass for a feature or a subject: ids, other endpoints, leaks and repeats."""
