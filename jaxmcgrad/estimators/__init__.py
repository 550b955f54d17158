"""One estimator a file: mathematics only. `base` says what an estimator is."""
