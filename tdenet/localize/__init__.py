"""From recordings to directions, positions and the layout of devices."""
