"""Networks from the papers, from pandapower and from users' files."""
