"""Records become validated columns here. Everything further in trusts them."""
