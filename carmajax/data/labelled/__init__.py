"""What labelled objects say of their rows: dates, their patterns, names and units."""
