"""A file or folder for each question. Each picks a head and shapes a result."""
