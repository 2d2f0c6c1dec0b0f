"""A fit and everything that is read from one."""
