"""FactsDispatch."""
