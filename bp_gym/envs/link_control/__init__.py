"""A weight and a gain for each link, for networks whose links fail and fade."""
