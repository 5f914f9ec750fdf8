"""What a doubtful fit advises, and the checks that come with a remedy of their own."""
