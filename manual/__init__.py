"""What builds the manual from the code. MkDocs makes the site of `docs/`."""
