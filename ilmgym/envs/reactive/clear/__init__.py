"""The two clearings of reactive power."""
