"""Files in and out: the only package that knows the formats of users' input."""
