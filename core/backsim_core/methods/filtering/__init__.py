"""The particle filters, and the options of every method that runs one."""
