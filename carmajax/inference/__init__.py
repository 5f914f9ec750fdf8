"""Information, covariance estimates and tests."""
