"""Test sets: making them, reading them, and cutting clips from them."""
