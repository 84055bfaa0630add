"""Test sets, metrics and the comparison of methods."""
