"""What users get back, with its tables and its saved form."""
