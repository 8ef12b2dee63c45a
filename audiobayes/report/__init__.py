"""`report.html` and `posterior.nc`."""
