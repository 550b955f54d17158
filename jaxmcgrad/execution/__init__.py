"""Keys, chunks, devices and exchange: one mechanism that runs every estimator."""
