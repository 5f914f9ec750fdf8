"""Arrays and labelled objects, turned into one `Observations`; clocks; standard units."""
