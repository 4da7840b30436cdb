"""A map and what is made from it. Nothing here knows how the map was found."""
