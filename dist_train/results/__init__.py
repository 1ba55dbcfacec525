"""What stages report: typed results, their tables and plots, and comparing them."""
