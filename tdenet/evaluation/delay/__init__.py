"""Comparing delay estimators on the same clips."""
