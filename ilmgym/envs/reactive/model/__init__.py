"""El-Samahy's (2008) equations: chapter 3 in `generators`, 4 in `procurement`, 5 in `dispatch`."""
