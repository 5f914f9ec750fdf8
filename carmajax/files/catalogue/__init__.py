"""Long tables of many objects, read a range of labels at a time, and their table of results."""
