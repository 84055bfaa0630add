"""Tracks against labels: simulated meetings, DCASE and LOCATA."""
