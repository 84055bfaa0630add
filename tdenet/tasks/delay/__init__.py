"""The delay between two channels."""
