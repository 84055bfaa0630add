"""Audio identification by peak-pair fingerprints (Lee and Kim, 2014)."""
