"""Running estimators many times. Import these from `vrlib` itself."""
