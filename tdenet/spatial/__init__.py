"""Sources with metadata that says where they are, and their playback (Lee and Kim, 2014)."""
