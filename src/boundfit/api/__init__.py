"""The public problem types: a thin layer that joins the readers to the estimators."""
