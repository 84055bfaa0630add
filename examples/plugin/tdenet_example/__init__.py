"""What a package of your own can add to tdenet. `pyproject.toml` registers each part."""
