"""The directions of the sources around an array or a head."""
