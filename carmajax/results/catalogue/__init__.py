"""The fits of a catalogue: a range of objects at a time, into one table."""
