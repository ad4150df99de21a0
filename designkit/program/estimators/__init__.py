"""The programs of the estimators that several methods share."""
