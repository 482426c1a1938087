"""What the course's notebooks need beyond the estimators. Install vrlib's ``course`` extra."""
