"""What each column is for, and which rows cannot be used."""
