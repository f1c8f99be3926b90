"""What a file does not state, taken from the data: layout, arc, axis, air level, noise, extent."""
