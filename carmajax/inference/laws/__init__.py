"""The laws of innovations and of prediction errors, under any driver."""
