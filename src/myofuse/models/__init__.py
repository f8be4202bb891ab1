"""Networks and classical estimators, one a file."""
