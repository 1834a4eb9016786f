"""ReactiveBidding and ReactiveDispatch."""
