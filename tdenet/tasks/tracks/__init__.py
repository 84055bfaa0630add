"""The sources around an array, followed over time."""
