"""Jobs that run live: each is a filter, whose state passes from hop to hop in one jitted step."""
