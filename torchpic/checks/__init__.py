"""What looks wrong in a user's data, and whether it is mended, refused or noted."""
