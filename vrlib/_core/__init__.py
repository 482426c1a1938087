"""What every family of estimators is built from."""
