"""Estimators of expectations, one method to a file. Import them from `vrlib` itself."""
