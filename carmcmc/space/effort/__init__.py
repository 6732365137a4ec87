"""Search effort from the tracks of observers and from fixed stations."""
