"""The terms of the likelihood that are unlike the others: of high leverage, or of high kurtosis."""
