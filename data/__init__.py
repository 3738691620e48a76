"""File readers, bundled data sets, and trades to realized covariance."""
