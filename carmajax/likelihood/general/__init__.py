"""The general Kalman filter and smoother, and the plain arrays on which they run."""
