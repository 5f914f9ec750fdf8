"""What users get back from a structural VARMA fit, bootstrap or study."""
