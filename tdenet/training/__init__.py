"""Recipes, losses and the Lightning system that trains a learned estimator."""
