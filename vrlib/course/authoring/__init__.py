"""Tools for those who write or hand out the course. A student's notebook uses none of them."""
