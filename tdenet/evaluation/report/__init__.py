"""The report of a comparison, as JSON, CSV and HTML."""
