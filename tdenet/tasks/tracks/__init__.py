"""Everyone who sounds around an array, frame by frame, as they move."""
