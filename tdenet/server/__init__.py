"""A library as a web service."""
