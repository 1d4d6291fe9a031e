"""Any model with few enough states, solved by its master equation."""
