"""Results as pictures and videos."""
