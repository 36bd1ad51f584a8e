"""Looking into users' functions and objects, without changing them."""
