"""The interfaces of estimators, errors and sampling designs; solving; and every covariance."""
